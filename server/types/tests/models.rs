//! Each type against a plain model, with pages so tiny that splits and merges are common.

use std::collections::{BTreeMap, BTreeSet};

use locokv_store::{Attributes, Entry, ValueType};
use locokv_types::hashes::Hash;
use locokv_types::lists::List;
use locokv_types::sets::Set;
use locokv_types::sorted_sets::SortedSet;
use locokv_types::{Sizes, strings};
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

const TINY: &Sizes = &Sizes::TINY;
const STEPS: usize = 600;

/// Runs a history on each seed. It is told whether the value should now be growing or shrinking.
fn for_each_seed<M: Default>(step: impl Fn(&mut SmallRng, &mut Entry<'_>, &mut M, bool)) {
    let (first, mut most_pages) = (locokv_testing::seed(), 0);
    for seed in first..first + locokv_testing::with_effort(40) as u64 {
        println!("seed {seed}");
        let (mut random, mut entry, mut model) =
            (SmallRng::seed_from_u64(seed), Entry::default(), M::default());
        for count in 0..STEPS {
            let grows =
                random.random_bool(if count % (STEPS / 2) < STEPS / 4 { 0.9 } else { 0.15 });
            step(&mut random, &mut entry, &mut model, grows);
            most_pages = most_pages.max(entry.page_count());
        }
    }
    assert!(most_pages > 20);
}

/// Of every form that a cell can have.
fn text(random: &mut SmallRng) -> Vec<u8> {
    let number = random.random_range(0..400);
    match number % 20 {
        0 => vec![0xf8 + (number / 20 % 8) as u8; number / 160],
        1 => (i64::MIN >> (number / 7)).to_string().into(),
        2 => format!("{number:0width$}", width = number).into(),
        3..9 => number.to_string().into(),
        _ => format!("m{number}").into(),
    }
}

/// A page that a type forgot to remove would be left once all members but a short one have gone.
fn assert_no_page_is_left(entry: &Entry<'_>, shrink: impl FnOnce(&mut Entry<'_>)) {
    let mut copy = Entry::default();
    if entry.exists() {
        *copy.change_mut() = entry.duplicate().unwrap();
    }
    shrink(&mut copy);
    assert_eq!((copy.exists(), copy.page_count()), (true, 0));
}

#[test]
fn a_hash_is_a_map() {
    for_each_seed(|random, entry, model: &mut BTreeMap<Vec<u8>, Vec<u8>>, grows| {
        let (mut hash, mut field) = (Hash::open(&mut *entry, TINY).unwrap(), text(random));
        if grows {
            let value = text(random);
            assert_eq!(
                hash.insert(&field, &value),
                Ok(model.insert(field.clone(), value).is_none())
            );
        } else {
            field = model.keys().chain([&field]).choose(random).unwrap().clone();
            assert_eq!(hash.remove(&field), Ok(model.remove(&field).is_some()));
        }
        hash.save();
        let (hash, mut all) = (Hash::open(&*entry, TINY).unwrap(), BTreeMap::new());
        let found = hash.get(&field, |value| Ok((value.len(), value.bytes()?.to_vec()))).unwrap();
        assert_eq!(found, model.get(&field).map(|value| (value.len(), value.clone())));
        hash.for_each(|field, value| {
            value.bytes().map(|value| assert!(all.insert(field.to_vec(), value.to_vec()).is_none()))
        })
        .unwrap();
        assert_eq!(
            (&all, hash.len(), entry.exists()),
            (&*model, model.len() as u64, !model.is_empty())
        );
        if random.random_bool(0.02) {
            assert_no_page_is_left(entry, |entry| {
                let mut hash = Hash::open(entry, TINY).unwrap();
                hash.insert(b"last", b"").unwrap();
                model.keys().for_each(|field| assert!(hash.remove(field).unwrap()));
                hash.save();
            });
        }
    });
}

/// The model is the set, and of a scan that is under way its cursor and the members that it has yet to show.
#[test]
fn a_set_is_a_set_and_a_scan_finds_all_that_stay_in_it() {
    for_each_seed(
        |random,
         entry,
         (model, cursor, owed): &mut (BTreeSet<Vec<u8>>, u64, BTreeSet<Vec<u8>>),
         grows| {
            let (mut set, mut member) = (Set::open(&mut *entry, TINY).unwrap(), text(random));
            if grows {
                assert_eq!(set.insert(&member), Ok(model.insert(member.clone())));
            } else {
                member = model.iter().chain([&member]).choose(random).unwrap().clone();
                assert_eq!(set.remove(&member), Ok(model.remove(&member)));
                owed.remove(&member);
            }
            set.save();
            let set = Set::open(&*entry, TINY).unwrap();
            assert_eq!(
                (set.contains(&member), set.len()),
                (Ok(model.contains(&member)), model.len() as u64)
            );
            assert!(set.is_empty() || set.random(random, |member| model.contains(member)).unwrap());
            let show = |member: &[u8]| {
                assert!(model.contains(member));
                owed.remove(member);
                Ok(())
            };
            *cursor = set.scan(*cursor, 1, show).unwrap();
            if *cursor == 0 {
                assert_eq!(std::mem::replace(owed, model.clone()), BTreeSet::new());
            }
        },
    );
}

#[test]
fn a_set_of_integers_of_any_width_is_in_order() {
    for_each_seed(|random, entry, model: &mut BTreeSet<i64>, grows| {
        // Each is at an edge of its width, and the wider ones come as the set grows.
        let edge = i64::MIN >> (56 - 8 * random.random_range(0..=model.len().min(14) / 2));
        let mut number = edge.wrapping_add(random.random_range(-9..9)) ^ -random.random_range(0..2);
        let mut set = Set::open(&mut *entry, TINY).unwrap();
        if grows && model.len() < 80 {
            assert_eq!(set.insert(number.to_string().as_bytes()), Ok(model.insert(number)));
        } else {
            number = *model.iter().chain([&number]).choose(random).unwrap();
            assert_eq!(set.remove(number.to_string().as_bytes()), Ok(model.remove(&number)));
        }
        assert_eq!(set.remove(format!("+{number}").as_bytes()), Ok(false));
        set.save();
        let (set, texts) = (Set::open(&*entry, TINY).unwrap(), model.iter().map(i64::to_string));
        let texts = Vec::from_iter(texts.map(String::into_bytes));
        assert_eq!((members(&set), set.len()), (texts.clone(), texts.len() as u64));
        assert_eq!(set.contains(number.to_string().as_bytes()), Ok(model.contains(&number)));
        assert!(set.is_empty() || texts.contains(&set.random(random, <[u8]>::to_vec).unwrap()));
    });
}

fn members(set: &Set<&Entry<'_>>) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    set.for_each(|member| {
        all.push(member.to_vec());
        Ok(true)
    })
    .unwrap();
    all
}

#[test]
fn integers_that_format_2_has_stored_are_read_and_added_to() {
    let stored = |value_type, root: &'static [u8]| {
        let mut entry = Entry::default();
        entry.set_with(root, Attributes { value_type, ..Attributes::default() });
        entry
    };
    let mut entry = stored(ValueType::Set, b"\0\x02\0\x03\x01\xf9\xd0\x077");
    let mut set = Set::open(&mut entry, TINY).unwrap();
    assert_eq!([&b"1000"[..], b"8"].map(|member| set.insert(member)), [Ok(false), Ok(true)]);
    set.save();
    assert_eq!(members(&Set::open(&entry, TINY).unwrap()), [&b"7"[..], b"8", b"1000"]);

    let mut entry = stored(ValueType::List, b"\0\0\x02\0\x03\x01\xf9\xd0\x077");
    let mut list = List::open(&mut entry, TINY).unwrap();
    list.insert(0, b"8").unwrap();
    list.save();
    let list = List::open(&entry, TINY).unwrap();
    assert_eq!(
        [0, 1, 2].map(|index| list.get(index, <[u8]>::to_vec).unwrap()),
        [&b"8"[..], b"1000", b"7"]
    );
}

#[test]
fn all_members_of_a_paged_set_are_drawn_about_equally_often() {
    let (mut entry, mut random) =
        (Entry::default(), SmallRng::seed_from_u64(locokv_testing::seed()));
    let (mut set, mut counts) = (Set::open(&mut entry, TINY).unwrap(), BTreeMap::new());
    (0..150).for_each(|number| assert!(set.insert(format!("m{number}").as_bytes()).unwrap()));
    for _ in 0..150_000 {
        *counts.entry(set.random(&mut random, <[u8]>::to_vec).unwrap()).or_insert(0) += 1;
    }
    assert!(
        counts.len() == 150 && counts.values().all(|count| (750..1250).contains(count)),
        "{counts:?}"
    );
}

#[test]
fn a_list_is_a_sequence() {
    for_each_seed(|random, entry, model: &mut Vec<Vec<u8>>, grows| {
        let (mut list, element, len) =
            (List::open(&mut *entry, TINY).unwrap(), text(random), model.len());
        let index = [0, len, random.random_range(0..=len)][random.random_range(0..3)];
        let within = index.min(len.saturating_sub(1));
        match random.random_range(0..40) {
            _ if grows || len == 0 => {
                list.insert(index as u64, &element).unwrap();
                model.insert(index, element.clone());
            }
            0..4 => {
                list.set(within as u64, &element).unwrap();
                model[within] = element.clone();
            }
            4 => {
                let end = random.random_range(within..=len);
                list.remove_range(within as u64..end as u64).unwrap();
                model.drain(within..end);
            }
            _ => assert_eq!(list.take(within as u64, <[u8]>::to_vec), Ok(model.remove(within))),
        }
        list.save();
        let (list, is_reversed) = (List::open(&*entry, TINY).unwrap(), random.random());
        assert_eq!((list.len(), entry.exists()), (model.len() as u64, !model.is_empty()));
        let start = random.random_range(0..=model.len());
        let (end, mut seen, mut found) =
            (random.random_range(start..=model.len()), Vec::new(), Vec::new());
        let keep = |element: &[u8]| {
            seen.insert(if is_reversed { 0 } else { seen.len() }, element.to_vec());
            Ok(())
        };
        list.for_each(start as u64..end as u64, is_reversed, keep).unwrap();
        assert_eq!(seen, model[start..end]);
        assert_eq!(
            (start < end).then(|| list.get(start as u64, <[u8]>::to_vec).unwrap()).as_ref(),
            seen.first()
        );
        let note = |index| {
            found.push(index as usize);
            Ok(true)
        };
        list.find(&element, 0..list.len(), false, note).unwrap();
        assert_eq!(
            found,
            Vec::from_iter((0..model.len()).filter(|&index| model[index] == element))
        );
        if random.random_bool(0.02) {
            assert_no_page_is_left(entry, |entry| {
                let mut list = List::open(entry, TINY).unwrap();
                list.insert(0, b"").and_then(|()| list.remove_range(1..list.len())).unwrap();
                list.save();
            });
        }
    });
}

#[test]
fn a_sorted_set_is_a_sorted_sequence() {
    for_each_seed(|random, entry, model: &mut Vec<(f64, Vec<u8>)>, grows| {
        let (mut set, mut member) = (SortedSet::open(&mut *entry, TINY).unwrap(), text(random));
        let scores = [
            f64::NEG_INFINITY,
            0.0,
            1.0,
            random.random_range(-9..9).into(),
            random.random(),
            model.len() as f64,
        ];
        let (score, len) = (scores[random.random_range(0..scores.len())], model.len());
        let take = |model: &mut Vec<(f64, Vec<u8>)>, member: &[u8]| {
            model.iter().position(|(_, other)| other == member).map(|place| model.remove(place).0)
        };
        if grows {
            let old = take(model, &member);
            assert_eq!(set.score(&member), Ok(old));
            set.set(&member, old, score).unwrap();
            let pair = (score, member.clone());
            model.insert(model.partition_point(|other| *other < pair), pair);
        } else if random.random_bool(0.03) {
            let start = random.random_range(0..=len);
            let end = random.random_range(start..=len);
            set.remove_range(start as u64..end as u64).unwrap();
            model.drain(start..end);
        } else {
            member = model
                .iter()
                .map(|(_, member)| member)
                .chain([&member])
                .choose(random)
                .unwrap()
                .clone();
            assert_eq!(set.remove(&member), Ok(take(model, &member).is_some()));
        }
        set.save();
        let (set, mut all) = (SortedSet::open(&*entry, TINY).unwrap(), Vec::new());
        let keep = |member: &[u8], score| {
            all.push((score, member.to_vec()));
            Ok(true)
        };
        set.for_each(0..set.len(), false, keep).unwrap();
        assert_eq!((&all, entry.exists()), (&*model, !model.is_empty()));
        let rank = model.iter().position(|(_, other)| *other == member);
        assert_eq!(set.rank(&member), Ok(rank.map(|rank| rank as u64)));
        assert_eq!(
            set.rank_after_scores(|other| other <= score),
            Ok(model.partition_point(|pair| pair.0 <= score) as u64)
        );
        if random.random_bool(0.02) {
            model
                .iter()
                .for_each(|(score, member)| assert_eq!(set.score(member), Ok(Some(*score))));
            assert_no_page_is_left(entry, |entry| {
                let mut set = SortedSet::open(entry, TINY).unwrap();
                set.set(b"last", None, f64::INFINITY)
                    .and_then(|()| set.remove_range(0..set.len() - 1))
                    .unwrap();
                set.save();
            });
        }
    });
}

#[test]
fn a_string_is_its_bytes() {
    for_each_seed(|random, entry, model: &mut Vec<u8>, grows| {
        let bytes = text(random);
        if grows || random.random() {
            let offset = random.random_range(0..model.len().min(900) + 60);
            strings::write(entry, TINY, offset, &bytes).unwrap();
            model.resize(model.len().max(offset + bytes.len()), 0);
            model[offset..offset + bytes.len()].copy_from_slice(&bytes);
        } else {
            strings::replace(entry, TINY, bytes.clone(), Default::default());
            *model = bytes;
        }
        let start = random.random_range(0..=model.len());
        let end = random.random_range(start..=model.len());
        assert_eq!(strings::read(entry, start..end).unwrap(), &model[start..end]);
        assert_eq!(
            (strings::len(entry), strings::equals(entry, model)),
            (Ok(model.len()), Ok(true))
        );
    });
}
