//! The log's files, on a simulated disk.

use std::sync::Arc;

use locokv_store::{Batch, BatchHead, BatchKind, Batches, Epoch, Stamp};
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::format::name_of;
use super::reader::Reader;
use super::segments::Segments;
use super::writer::{Trailer, Usage, Writer};
use crate::disk::{ALIGNMENT, Disk};
use crate::simulated_disk::{Power, SimDisk};
use crate::state::{ClusterState, Source};

const DISK: u64 = 1;
const USAGE: Usage = Usage { syncs_often: true, reserved_bytes: 0 };

fn stamp(interval: u64) -> Stamp {
    Stamp { epoch: Epoch(1), interval }
}

/// One in which the whole log is needed.
fn cluster_state() -> ClusterState {
    let mut cluster_state = ClusterState::default();
    cluster_state
        .view
        .sources
        .set(locokv_store::Partition::new(0), &[Source::logged_from(DISK, stamp(0))]);
    cluster_state
}

fn open(disk: &SimDisk) -> Result<Segments, String> {
    Segments::check_all(disk, DISK, &cluster_state()).map_err(|refusal| refusal.to_string())
}

fn writer_on(disk: &SimDisk) -> Writer {
    Writer::new(Arc::new(disk.clone()), DISK, Arc::new(Mutex::new(open(disk).unwrap())))
}

/// Some batches of that interval, and perhaps its cut.
fn write(writer: &mut Writer, interval: u64, count: usize, is_cut: bool) -> bool {
    let mut batches = Batches::default();
    (0..count).for_each(|_| {
        batches.start(BatchHead { kind: BatchKind::Writes, stamp: stamp(interval), flushes: 0 })
    });
    writer.add(vec![Arc::new(batches.take())]);
    let trailer = Trailer { cut: stamp(interval), durable: Stamp::default(), sizes: None };
    writer.write(is_cut.then_some(trailer), USAGE).is_ok()
}

/// The intervals of the batches that can be read.
fn read(disk: &SimDisk, segments: &Segments) -> Vec<u64> {
    let mut intervals = Vec::new();
    for segment in &segments.all {
        let mut reader =
            Reader::new(disk.open(&name_of(segment.header.number)).unwrap(), Some(segment.len))
                .unwrap();
        while let Some(block) = reader.next_block().unwrap() {
            intervals.extend(Batch::all(block.batches).map(|batch| batch.head.stamp.interval));
        }
    }
    intervals.dedup();
    intervals
}

#[test]
fn whatever_was_synced_is_there_after_failed_writes_failed_syncs_and_a_power_cut() {
    let first = locokv_testing::seed();
    for seed in first..first + locokv_testing::with_effort(300) as u64 {
        let (mut random, power) = (SmallRng::seed_from_u64(seed), Power::default());
        let disk = SimDisk::new(seed, power.clone());
        let (mut writer, mut synced) = (writer_on(&disk), 0);
        disk.lock().failure_chance = [0.0, 0.1, 0.4][seed as usize % 3];
        power.cut_after(random.random_range(0..80));
        for interval in 1..20 {
            let is_cut = random.random();
            if write(&mut writer, interval, random.random_range(1..400), is_cut) && is_cut {
                synced = interval;
            }
            if random.random_bool(0.2) {
                writer.finish_segment();
            }
        }
        power.cut_after(u64::MAX);
        disk.lock().failure_chance = 0.0;
        disk.lose_unsynced();
        let segments = open(&disk).unwrap_or_else(|refusal| panic!("LOCO_SEED={seed}: {refusal}"));
        let (cut, intervals) = (segments.last_cut().interval, read(&disk, &segments));
        assert!(
            cut >= synced && intervals.iter().copied().take(cut as usize).eq(1..=cut),
            "LOCO_SEED={seed}: {intervals:?}"
        );
    }
}

/// Three segments of three blocks each.
fn three_segments() -> SimDisk {
    let disk = SimDisk::new(0, Power::default());
    for segment in 0..3 {
        let mut writer = writer_on(&disk);
        (1..=3).for_each(|block| assert!(write(&mut writer, 3 * segment + block, 1, true)));
    }
    disk
}

#[test]
fn damage_is_refused_by_name_unless_it_is_in_the_last_block() {
    for (number, block, within) in (1..=3).flat_map(|number| {
        (0..=3).flat_map(move |block| [3, 75].map(|within| (number, block, within)))
    }) {
        let disk = three_segments();
        disk.lock().damage(&name_of(number), |bytes| bytes[block * ALIGNMENT + within] ^= 1);
        match (number, block) {
            (3, 3) => assert_eq!(open(&disk).unwrap().last_cut(), stamp(8)),
            _ => assert!(
                open(&disk)
                    .err()
                    .unwrap()
                    .starts_with(&format!("cannot use disk/{}: it is", name_of(number)))
            ),
        }
    }
}

#[test]
fn a_segment_that_is_missing_short_or_foreign_is_refused_by_name() {
    let refusal = |change: &dyn Fn(&SimDisk)| {
        let disk = three_segments();
        change(&disk);
        open(&disk).err().unwrap()
    };
    assert!(refusal(&|disk| disk.remove("wal-000001")).contains("wal-000001: it is missing"));
    assert!(refusal(&|disk| disk.remove("wal-000002")).contains("wal-000002: it is missing"));
    let short =
        refusal(&|disk| disk.lock().damage("wal-000002", |bytes| bytes.truncate(3 * ALIGNMENT)));
    assert!(short.contains("wal-000002: it is truncated or corrupt at byte 12288"));
    let newer = refusal(&|disk| disk.lock().damage("wal-000003", |bytes| bytes[8] = 2));
    assert!(newer.contains("wal-000003: its format is 2"));
    let foreign = Segments::check_all(&three_segments(), DISK + 256, &cluster_state());
    assert!(
        foreign.err().unwrap().to_string().contains("wal-000001: it is from another `data_dir`")
    );
}
