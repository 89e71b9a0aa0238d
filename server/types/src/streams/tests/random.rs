//! Random operations on a stream with tiny pages, and on its model.

use locokv_store::Entry;
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};

use super::model::{Model, ModelGroup};
use crate::sizes::Sizes;
use crate::streams::{Claim, Fields, Group, Id, NewId, Position, Stream, Threshold, Trim};

type Open<'e> = Stream<&'e mut Entry<'static>>;

const NAMES: [&[u8]; 6] = [b"", b"a", b"a\0", b"a\0\x01", b"ab", &[0xff; 70]];

#[test]
fn a_stream_does_what_its_model_does_and_gives_back_all_pages() {
    locokv_testing::check((0..u64::MAX, 1..150u64), |(seed, steps)| {
        let (mut entry, mut model) = (Entry::default(), Model::default());
        let mut random = Random { source: StdRng::seed_from_u64(seed), last_ms: 0 };
        for step in 0..steps {
            let (mut stream, before) = (open(&mut entry), model.clone());
            random.last_ms = model.history.last_id.ms;
            match random.below(5) {
                0..2 => change_entries(&mut stream, &mut model, &mut random),
                _ => change_group(&mut stream, &mut model, &mut random, 1000 + step / 2),
            }
            model.history.first_id = model.entries.keys().next().copied().unwrap_or_default();
            assert_eq!(stream.is_changed, model != before, "it writes just if something changes");
            stream.save();
            compare_range(&open(&mut entry), &model, &mut random);
            if step % 8 == 0 || step + 1 == steps {
                assert_eq!(read_all(&open(&mut entry)), model);
            }
        }
        let mut stream = open(&mut entry);
        stream.trim(Trim { threshold: Threshold::MaxLen(0), limit: None }).unwrap();
        for name in model.groups.keys() {
            stream.destroy_group(stream.group(name).unwrap().unwrap()).unwrap();
        }
        assert_eq!(stream.groups.tree.len(), 0);
        stream.save();
        assert_eq!(entry.page_count(), 0);
    });
}

struct Random {
    source: StdRng,
    last_ms: u64,
}

impl Random {
    fn below(&mut self, end: u64) -> u64 {
        self.source.next_u64() % end
    }

    fn flag(&mut self) -> bool {
        self.below(2) == 0
    }

    fn id(&mut self) -> Id {
        Id { ms: self.below(self.last_ms + 2), sequence: self.below(3) * 150 }
    }

    fn name(&mut self, among: usize) -> &'static [u8] {
        NAMES[NAMES.len() - 1 - self.below(among as u64) as usize]
    }

    fn fields(&mut self) -> Vec<Vec<u8>> {
        let value = |random: &mut Self| match random.below(12) {
            0 => vec![random.below(256) as u8; random.below(300) as usize],
            1..5 => (random.source.next_u64() as i64 >> random.below(64)).to_string().into(),
            _ => random.name(NAMES.len()).iter().copied().take(4).collect(),
        };
        let names: &[&str] = [&["a"][..], &["a"], &["a", "7"], &["b"]][self.below(4) as usize];
        names.iter().flat_map(|&name| [name.into(), value(self)]).collect()
    }
}

fn open<'e>(entry: &'e mut Entry<'static>) -> Open<'e> {
    Stream::open(entry, &Sizes::TINY).unwrap()
}

fn change_entries(stream: &mut Open<'_>, model: &mut Model, random: &mut Random) {
    match random.below(10) {
        0..6 => (0..random.below(30)).for_each(|_| {
            let ms = model.history.last_id.ms + random.below(2);
            let (id, fields) = (Id { ms, ..random.id() }, random.fields());
            let added = stream.add(NewId::Exact(id), fields.iter().map(Vec::as_slice), 0);
            assert_eq!(added.is_ok(), model.add(id, fields));
        }),
        6..9 => (0..random.below(20)).for_each(|_| {
            let id = random.id();
            assert_eq!(stream.delete(id).unwrap(), model.delete(id));
        }),
        _ => {
            let threshold = match random.flag() {
                true => Threshold::MaxLen(random.below(stream.len() + 2)),
                false => Threshold::MinId(random.id()),
            };
            let trim = Trim { threshold, limit: random.flag().then(|| random.below(300)) };
            assert_eq!(stream.trim(trim).unwrap(), model.trim(trim));
        }
    }
}

fn change_group(stream: &mut Open<'_>, model: &mut Model, random: &mut Random, now_ms: u64) {
    let (name, consumer, id) = (random.name(3), random.name(NAMES.len()), random.id());
    let position = Position { last_delivered_id: id, entries_read: None };
    let is_new = !model.groups.contains_key(name);
    assert_eq!(stream.create_group(name, position).unwrap(), is_new);
    let (mut group, entries) = (stream.group(name).unwrap().unwrap(), &model.entries);
    let plain = model.groups.entry(name.to_vec());
    let plain = plain.or_insert(ModelGroup { last_id: id, ..ModelGroup::default() });
    let claim = Claim {
        consumer,
        min_idle_ms: random.below(3) * random.below(20),
        is_forced: random.flag(),
        delivered_ms: now_ms - random.below(3),
        deliveries: random.flag().then(|| random.below(300) as i64),
        is_delivery: random.flag(),
    };
    let count = 1 + random.below(4) * random.below(10);
    match random.below(30) {
        0 if !is_new => {
            stream.destroy_group(group).unwrap();
            model.groups.remove(name);
        }
        1..3 if id != plain.last_id => {
            stream.move_group(&mut group, position).unwrap();
            plain.last_id = id;
        }
        3 => {
            let is_new = !plain.consumers.contains_key(consumer);
            assert_eq!(stream.create_consumer(&group, consumer, now_ms).unwrap(), is_new);
            plain.consumers.entry(consumer.to_vec()).or_insert(now_ms);
        }
        4..6 => {
            let owned = plain.pending.extract_if(.., |_, (owner, ..)| owner == consumer).count();
            assert_eq!(stream.delete_consumer(&group, consumer).unwrap(), owned as u64);
            plain.consumers.remove(consumer);
        }
        6..10 => (0..count).for_each(|_| {
            let id = random.id();
            assert_eq!(
                stream.acknowledge(&group, id).unwrap(),
                plain.pending.remove(&id).is_some()
            );
        }),
        10..12 => assert_eq!(
            stream.deliver_again(&group, consumer, id, count, now_ms).unwrap(),
            plain.deliver_again(entries, consumer, id, count, now_ms)
        ),
        12..16 => (0..count).for_each(|_| {
            let id = random.id();
            let is_claimed = stream.claim(&group, id, claim, now_ms).unwrap();
            assert_eq!(is_claimed, plain.claim(entries, id, claim, now_ms));
        }),
        16..19 => assert_eq!(
            stream.sweep(&group, id, count, claim, now_ms).unwrap(),
            plain.sweep(entries, id, count, claim, now_ms)
        ),
        _ => {
            let is_kept = random.below(5) > 0;
            let new = entries.keys().copied().filter(|&id| id > plain.last_id);
            let new: Vec<_> = new.take(count as usize).collect();
            let ranks = stream.deliver_new(&mut group, consumer, count, is_kept, now_ms).unwrap();
            assert_eq!(stream.ids(ranks).unwrap(), new);
            plain.deliver_new(&new, consumer, is_kept, now_ms);
        }
    }
}

fn compare_range(stream: &Open<'_>, model: &Model, random: &mut Random) {
    let (ids, is_reversed) = (random.id()..=random.id(), random.flag());
    let expected = model.entries.iter().filter(|(id, _)| ids.contains(id));
    let mut expected: Vec<_> = expected.map(|(&id, fields)| (id, fields.clone())).collect();
    if is_reversed {
        expected.reverse();
    }
    let id = *ids.start();
    assert_eq!(read_range(stream, stream.ranks(ids).unwrap(), is_reversed), expected);
    assert_eq!(stream.get(id, texts).unwrap().as_ref(), model.entries.get(&id));
}

fn read_range(
    stream: &Open<'_>,
    ranks: std::ops::Range<u64>,
    is_reversed: bool,
) -> Vec<(Id, Vec<Vec<u8>>)> {
    let mut found = Vec::new();
    let visit = |id, fields: Fields<'_>| {
        found.push((id, texts(fields)));
        Ok(true)
    };
    stream.for_each(ranks, is_reversed, visit).unwrap();
    found
}

fn texts(fields: Fields<'_>) -> Vec<Vec<u8>> {
    let mut texts = Vec::new();
    fields.for_each(|text| texts.push(text.to_vec()));
    assert_eq!(texts.len(), fields.count());
    texts
}

fn read_all(stream: &Open<'_>) -> Model {
    let mut groups = Vec::new();
    let visit = |group: Group| {
        groups.push((group.name.clone(), read_group(stream, &group)));
        Ok(true)
    };
    stream.for_each_group(visit).unwrap();
    assert!(groups.is_sorted_by_key(|(name, _)| name));
    assert_eq!(stream.group_count().unwrap(), groups.len() as u64);
    let entries = read_range(stream, 0..stream.len(), false).into_iter().collect();
    Model { entries, history: stream.history(), groups: groups.into_iter().collect() }
}

fn read_group(stream: &Open<'_>, group: &Group) -> ModelGroup {
    let list = |owner| {
        let all =
            stream.list_pending(group, owner, Id::ZERO..=Id::MAX, u64::MAX, |_| true).unwrap();
        assert_eq!(stream.pending_count(group, owner).unwrap(), all.len() as u64);
        all
    };
    let all = list(None);
    let bounds = all.first().zip(all.last()).map(|(first, last)| [first.id, last.id]);
    assert_eq!(stream.pending_bounds(group).unwrap(), bounds);
    let mut plain = ModelGroup { last_id: group.position.last_delivered_id, ..Default::default() };
    stream
        .for_each_consumer(group, |name, consumer| {
            assert!(plain.consumers.keys().all(|earlier| *earlier < name));
            assert_eq!(stream.consumer_name(group, consumer.number)?, name);
            for own in list(Some(consumer.number)) {
                assert_eq!(own.owner, consumer.number);
                plain.pending.insert(own.id, (name.clone(), own.delivered_ms, own.deliveries));
            }
            Ok(plain.consumers.insert(name, consumer.seen_ms).is_none())
        })
        .unwrap();
    assert_eq!(stream.consumer_count(group).unwrap(), plain.consumers.len() as u64);
    assert!(all.iter().map(|pending| &pending.id).eq(plain.pending.keys()));
    plain
}
