use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::{Index, Summary};
use crate::layout::{Database, KeyHash, Location, MAX_BACKUPS, Partition, Size, Slots};

fn slots(offset: u64, backups: usize) -> Slots {
    let location = |rank: u64| Location::new((offset * 3 + rank) * 8, Size::holding(32));
    let columns = (0..=backups as u64).map(|rank| Some(location(rank)));
    Slots::from_columns(columns, offset % 2 == 1).unwrap()
}

fn first_partition() -> Partition {
    Partition::new(0)
}

#[test]
fn slots_of_one_hash_come_and_go_singly_and_outdate_look_ups() {
    let (index, hash) = (Index::new(Default::default()), KeyHash::from_bits(76));
    let [first, second] = [1 << 38, (1 << 48) - 1].map(Location::from_bits);
    let mut summary = Summary::default();
    assert!(!index.is_current(hash, summary.generation));
    index.add(hash, Slots::alone(first, false));
    index.add(hash, Slots::alone(second, true));
    let both = index.lookup(hash);
    index.summarize(hash, false, &mut summary);
    assert!(both.locations.len() == 2 && index.is_current(hash, both.generation));
    assert_eq!((summary.count, summary.location()), (2, Some(second)));
    index.remove(hash, first);
    assert!(!index.is_current(hash, both.generation));
    assert_eq!(index.lookup(hash).locations[..], [second]);
}

/// Some rounds draw from few tags, among them those whose homes are first and last.
#[test]
fn a_partition_holds_what_a_map_would_as_it_grows_and_shrinks() {
    let mut random = SmallRng::seed_from_u64(locokv_testing::seed());
    for round in 0..locokv_testing::with_effort(12) {
        let (index, backups) = (Index::new(Default::default()), round % (MAX_BACKUPS + 1));
        index.reshape(first_partition(), &vec![None; backups + 1]);
        let (mut model, mut present) = (BTreeMap::<KeyHash, Vec<Slots>>::new(), Vec::new());
        let mask = if round % 4 == 3 { 0x8000_0066 } else { !1 };
        for step in 0..6000 {
            let hash = KeyHash::new(first_partition(), random.random::<u32>() & mask);
            let hash =
                if present.is_empty() || random.random_bool(if step < 3000 { 0.8 } else { 0.2 }) {
                    let mut new = slots((1 << 36) + step, backups);
                    new.is_volatile &= !hash.is_page();
                    index.add(hash, new);
                    model.entry(hash).or_default().push(new);
                    *present.push_mut(hash)
                } else {
                    let hash = present.swap_remove(random.random_range(0..present.len()));
                    index.remove(hash, model.get_mut(&hash).unwrap().remove(0).primary);
                    hash
                };
            let mut found = index.entries(hash);
            found.sort_by_key(|slots| slots.primary.bits());
            assert_eq!(found[..], model[&hash]);
            if step % 500 == 0 {
                let mut listed = Vec::new();
                index.for_each(first_partition(), |hash, slots| {
                    assert_eq!(index_entry(&model, hash, slots), Some(slots));
                    listed.push((hash, slots));
                });
                assert!(
                    listed
                        .iter()
                        .all(|&(hash, slots)| index.slots(hash, slots.primary) == Some(slots))
                );
                assert_eq!(
                    [
                        listed.len() as u64,
                        index.size_of(first_partition()).0
                            + index.pages_in(first_partition(), None)
                    ],
                    [present.len() as u64; 2]
                );
            }
        }
    }
}

fn index_entry(
    model: &BTreeMap<KeyHash, Vec<Slots>>,
    hash: KeyHash,
    slots: Slots,
) -> Option<Slots> {
    model[&hash].iter().copied().find(|known| known.primary == slots.primary)
}

#[test]
fn a_partition_holds_what_a_list_would_through_reshapes_and_flushes() {
    let (mut random, partition) =
        (SmallRng::seed_from_u64(locokv_testing::seed()), first_partition());
    for round in 0..locokv_testing::with_effort(20) {
        let (index, mut backups) = (Index::new(Default::default()), 0);
        let mut model = Vec::<(KeyHash, Slots)>::new();
        let mask = if round % 4 == 3 { 0x8000_0066 } else { !0x19 };
        for step in 0..3000 {
            let place = random.random_range(0..model.len().max(1));
            match random.random_range(0..400) {
                0..4 => {
                    let mut sources: Vec<_> = (0..=backups).map(Some).collect();
                    sources.shuffle(&mut random);
                    sources.truncate(if random.random_bool(0.02) {
                        0
                    } else {
                        random.random_range(1..4)
                    });
                    backups = random.random_range(0..=MAX_BACKUPS);
                    sources.resize(backups + 1, None);
                    index.reshape(partition, &sources);
                    model.retain_mut(|(_, old)| {
                        let columns = sources.iter().map(|&source| old.column(source?));
                        Slots::from_columns(columns, old.is_volatile)
                            .map(|new| *old = new)
                            .is_some()
                    });
                }
                4 => {
                    let database = Some(Database::wrapping(step % 5)).filter(|one| one.index() < 4);
                    index.clear(partition, database);
                    model.retain(|(hash, _)| database.is_some_and(|one| one != hash.database()));
                }
                5 => _ = index.refresh(partition),
                6..80 if !model.is_empty() => {
                    let (hash, old) = model.swap_remove(place);
                    assert!(index.remove(hash, old.primary) && !index.remove(hash, old.primary));
                }
                80..160 if !model.is_empty() => {
                    let (hash, old) = model[place];
                    model[place].1 = Slots { is_volatile: old.is_volatile, ..slots(step, backups) };
                    index.relocate(hash, old.primary, model[place].1);
                }
                _ => {
                    let hash = KeyHash::new(partition, random.random::<u32>() & mask);
                    let mut new = slots(step, backups);
                    new.is_volatile &= !hash.is_page();
                    index.add(hash, new);
                    model.push((hash, new));
                }
            }
            if let Some(&(hash, slots)) = model.get(place) {
                let mut summary = Summary::default();
                index.summarize(hash, true, &mut summary);
                assert_eq!(index.slots(hash, slots.primary), Some(slots));
                assert_eq!(summary.count as usize, index.lookup(hash).locations.len());
                assert!(index.is_current(hash, summary.generation));
            }
            if step % 50 == 0 {
                assert_holds(&index, &mut model, backups);
            }
        }
    }
}

/// Compares the first partition with `model`, and with indexes that have got the same entries in other ways.
fn assert_holds(index: &Index, model: &mut [(KeyHash, Slots)], backups: usize) {
    let (partition, mut listed, mut exported) = (first_partition(), Vec::new(), Vec::new());
    index.for_each(partition, |hash, slots| listed.push((hash, slots)));
    listed.sort_by_key(|(_, slots)| slots.primary.bits());
    model.sort_by_key(|(_, slots)| slots.primary.bits());
    assert_eq!(listed, model);
    let [added, imported] = [(); 2].map(|()| Index::new(Default::default()));
    for other in [&added, &imported] {
        other.reshape(partition, &vec![None; backups + 1]);
    }
    model.iter().for_each(|&(hash, slots)| added.add(hash, slots));
    index.export(partition, &mut exported);
    imported.import(partition, &exported[8..]);
    let totals = |index: &Index| (index.digest(partition), index.size_of(partition), index.len());
    assert_eq!([totals(&added), totals(&imported)], [totals(index); 2]);
    for column in 0..=MAX_BACKUPS {
        let copies = model.iter().filter_map(|(_, slots)| slots.column(column));
        let bytes = copies.map(|copy| copy.capacity() as u64).sum::<u64>();
        assert_eq!(index.bytes_in(|each| (each == partition).then_some(column)), bytes);
        assert_eq!(index.digest(partition)[column] == 0, bytes == 0);
    }
    let sampled = index.sample(partition, false).map(|(hash, slots, _)| (hash, slots));
    assert!(sampled.map_or(index.len() == 0, |entry| model.contains(&entry)));
}

#[test]
fn a_reader_finds_a_key_whatever_its_table_goes_through_meanwhile() {
    let (index, is_over) = (Index::new(Default::default()), AtomicBool::new(false));
    let hash = |key: u64| {
        KeyHash::new(
            first_partition(),
            KeyHash::of(Database::default(), &key.to_le_bytes(), 1).tag(),
        )
    };
    (0..10).for_each(|key| index.add(hash(key), slots(key, 0)));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..100 {
                (10..2000).for_each(|key| index.add(hash(key), slots(key, 0)));
                (10..2000).for_each(|key| assert!(index.remove(hash(key), slots(key, 0).primary)));
            }
            is_over.store(true, Relaxed);
        });
        let mut summary = Summary::default();
        for key in (0..10).cycle().take_while(|_| !is_over.load(Relaxed)) {
            index.summarize(hash(key), false, &mut summary);
            assert_eq!((summary.count, summary.longest), (1, slots(key, 0)));
        }
    });
}

#[test]
fn an_entry_takes_little_memory_at_any_size_and_gives_it_back() {
    let (index, mut random) =
        (Index::new(Default::default()), SmallRng::seed_from_u64(locokv_testing::seed()));
    // Each database's totals stay once it has been used.
    for hash in (0..Database::COUNT as u32).map(|each| KeyHash::new(first_partition(), 2 * each)) {
        index.add(hash, slots(0, 0));
        index.remove(hash, slots(0, 0).primary);
    }
    let (empty, mut added) = (index.bytes(), Vec::new());
    for count in 1..100_000 {
        let hash = *added.push_mut(KeyHash::new(first_partition(), random.random::<u32>() & !1));
        index.add(hash, slots(0, 0));
        if count % 100 == 0 {
            assert!(index.bytes() - empty <= 18 * count + 8192, "with {count} entries");
        }
    }
    added.into_iter().for_each(|hash| assert!(index.remove(hash, slots(0, 0).primary)));
    assert_eq!((index.len(), index.bytes()), (0, empty));
}

/// As when a snapshot is loaded, and when the keys that SCAN finds are copied.
#[test]
fn keys_that_come_in_the_order_of_a_listing_do_not_crowd_a_table() {
    let (index, mut random) =
        (Index::new(Default::default()), SmallRng::seed_from_u64(locokv_testing::seed()));
    for _ in 0..20_000 {
        index.add(KeyHash::new(first_partition(), random.random::<u32>() & !1), slots(0, 0));
    }
    let mut listed = Vec::new();
    index.for_each(first_partition(), |hash, _| listed.push(hash));
    let mut sorted = listed.clone();
    sorted.sort_unstable();
    for order in [listed, sorted] {
        let copy = Index::new(Default::default());
        order[..5000].iter().for_each(|&hash| copy.add(hash, slots(0, 0)));
        let locked = copy.shard(first_partition()).lock();
        let low =
            locked.view(|view| view.entries_from(0).filter(|entry| entry.key() < 1 << 31).count());
        assert!((2000..3000).contains(&low), "{low} of 5000 have their homes in one half");
    }
}
