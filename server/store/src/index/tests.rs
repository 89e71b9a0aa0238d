use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rand::rngs::SmallRng;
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
        index.rewrite(first_partition(), backups, |_, _| None);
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
        let low = locked.table().entries_from(0).filter(|entry| entry.key() < 1 << 31).count();
        assert!((2000..3000).contains(&low), "{low} of 5000 have their homes in one half");
    }
}
