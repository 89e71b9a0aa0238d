//! The planner alone, on partitions of very different sizes.

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::membership::ledger::Save;
use crate::membership::status::PartitionSizes;
use crate::snapshot::SaveId;
use locokv_store::PARTITIONS;

const ARENA_BYTES: u64 = 64_000;

struct Cluster {
    ledger: Ledger,
    evidence: Evidence,
    sizes: Vec<u64>,
}

fn witness(node: u8, incarnation: u64) -> (NodeId, Witness) {
    let (incarnation, disk, intent) = (Incarnation(incarnation), node.into(), Intent::Stay);
    (
        NodeId(node),
        Witness { incarnation, disk, arena_bytes: ARENA_BYTES, has_data_dir: true, intent },
    )
}

impl Cluster {
    /// Three nodes, with large values at random until one is `percent` full.
    fn filled(copies: usize, percent: u64) -> Self {
        let evidence = Evidence {
            nodes: 3,
            copies,
            evicts: false,
            is_vouched_for: true,
            present: (1..=3).map(|node| witness(node, 0)).collect(),
            reports: Vec::new(),
            is_broken: false,
            is_convenient: true,
        };
        let mut cluster = Self { ledger: Ledger::default(), evidence, sizes: vec![0; PARTITIONS] };
        assert!(cluster.plan());
        let mut random = SmallRng::seed_from_u64(locokv_testing::seed());
        while (1..=3).all(|node| cluster.held(node) + 1000 <= ARENA_BYTES * percent / 100) {
            cluster.sizes[random.random_range(0..PARTITIONS)] += 1000;
        }
        cluster
    }

    fn plan(&mut self) -> bool {
        let sizes =
            Arc::new(PartitionSizes { in_memory: self.sizes.clone(), saved: self.sizes.clone() });
        let sizes =
            Sizes(self.evidence.present.keys().map(|&node| (node, sizes.clone())).collect());
        let view = next(&self.ledger, &self.evidence, &sizes);
        self.evidence.reports.clear();
        view.map(|view| self.ledger = self.ledger.with_view(view)).is_some()
    }

    fn partitions(&self, is_wanted: impl Fn(&Placement) -> bool) -> PartitionSet {
        let placed = Partition::all().zip(self.ledger.view.placements.iter());
        placed.filter(|(_, placement)| is_wanted(placement)).map(|(each, _)| each).collect()
    }

    fn held(&self, node: u8) -> u64 {
        let held = self.partitions(|placement| placement.rank_of(NodeId(node)).is_some());
        held.iter().map(|partition| self.sizes[partition.index()]).sum()
    }

    fn save_and_restart(&mut self) {
        let file =
            |node: u8| (node.into(), self.partitions(|each| each.rank_of(NodeId(node)).is_some()));
        let (id, epoch) = (
            SaveId { number: self.ledger.last_save_number() + 1, nonce: 0 },
            self.ledger.view.epoch,
        );
        let save = Save { id, epoch, unix_seconds: 0, files: (1..=3).map(file).collect() };
        self.ledger = self.ledger.with_save(save);
        self.evidence.present.extend((1..=3).map(|node| witness(node, id.number)));
    }
}

#[test]
fn copies_in_the_place_of_an_absent_node_leave_a_tenth_free() {
    let mut cluster = Cluster::filled(2, 80);
    cluster.evidence.present.remove(&NodeId(3));
    assert!(cluster.plan());
    let held = [1, 2].map(|node| cluster.held(node) * 100 / ARENA_BYTES);
    assert!(
        held.iter().all(|&percent| percent <= 90) && held.iter().any(|&percent| percent > 85),
        "{held:?}"
    );
}

#[test]
fn they_leave_it_free_beside_a_node_s_own_copies_when_those_are_loaded() {
    let mut cluster = Cluster::filled(2, 85);
    cluster.save_and_restart();
    cluster.evidence.present.remove(&NodeId(3));
    assert!(cluster.plan());
    assert!((1..=2).all(|node| cluster.held(node) <= ARENA_BYTES * 9 / 10));
}

#[test]
fn a_copy_that_was_given_up_frees_its_room() {
    let mut cluster = Cluster::filled(2, 50);
    cluster.evidence.present.remove(&NodeId(3));
    assert!(cluster.plan());
    // Clients have been quicker than the copying.
    cluster.sizes.iter_mut().for_each(|size| *size = *size * 19 / 10);
    let out_of_room = cluster.partitions(Placement::is_filling);
    assert!(cluster.held(1) > ARENA_BYTES);
    cluster.evidence.reports = vec![Report { out_of_room, ..Report::default() }];
    assert!(cluster.plan());
    assert!((1..=2).all(|node| cluster.held(node) <= ARENA_BYTES * 95 / 100));
}

#[test]
fn what_was_saved_has_room_again_even_if_it_was_not_at_home() {
    let mut cluster = Cluster::filled(1, 0);
    // These fill all arenas exactly where they are, and would not fit if each went home.
    let mut view = cluster.ledger.view.clone();
    let mut placements = view.placements.to_vec();
    let on = |node| {
        cluster.partitions(|each| each.primary() == Some(NodeId(node))).iter().collect::<Vec<_>>()
    };
    let [first, second, third] = [1, 2, 3].map(on);
    for (partition, node, size) in [
        (first[0], 1, 40),
        (first[1], 2, 20),
        (second[0], 1, 24),
        (third[0], 2, 44),
        (third[1], 3, 64),
    ] {
        placements[partition.index()].replicas[0].node = NodeId(node);
        cluster.sizes[partition.index()] = size * 1000;
    }
    view.placements = placements.into();
    cluster.ledger = cluster.ledger.with_view(view);
    cluster.save_and_restart();
    assert!(cluster.plan());
    assert!(cluster.ledger.view.placements.iter().all(Placement::is_loading));
    assert_eq!([1, 2, 3].map(|node| cluster.held(node)), [ARENA_BYTES; 3]);
}

#[test]
fn what_was_served_is_not_displaced_by_what_was_waiting() {
    let mut cluster = Cluster::filled(1, 0);
    cluster.save_and_restart();
    // The first is too large for now, and will then fit only in the place of another.
    cluster.sizes[..4].copy_from_slice(&[70_000, 40_000, 40_000, 40_000]);
    assert!(cluster.plan());
    let done = cluster.partitions(Placement::is_loading);
    cluster.evidence.reports = vec![Report { done, ..Report::default() }];
    assert!(cluster.plan());
    cluster.save_and_restart();
    cluster.sizes[0] = 40_000;
    assert!(cluster.plan());
    assert_eq!(cluster.partitions(Placement::is_loading), done);
}

#[test]
fn a_fall_back_counts_once_however_often_its_load_starts_again() {
    let mut cluster = Cluster::filled(2, 50);
    cluster.save_and_restart();
    assert!(cluster.plan());
    cluster.evidence.present.extend([witness(1, 2)]);
    assert!(cluster.plan());
    assert_eq!([cluster.ledger.view.rolled_back, cluster.ledger.view.reloaded], [1024; 2]);
}
