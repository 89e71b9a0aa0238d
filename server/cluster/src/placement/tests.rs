//! The planner alone, on partitions of very different sizes.

use std::sync::Arc;

use loco_core::NodeId;
use locokv_store::{Epoch, PARTITIONS, Partition, Placement, Stamp, SyncPolicy};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::input::{PlanInput, PresentNode};
use super::next_view::next_view;
use super::restart::Restart;
use super::room::Sizes;
use crate::state::{ClusterState, Incarnation, PartitionSet, Save, SaveId};
use crate::status::{Intent, PartitionSizes, Report, WalStatus};

const ARENA_BYTES: u64 = 64_000;

struct Cluster {
    cluster_state: ClusterState,
    input: PlanInput,
    sizes: Vec<u64>,
}

fn present_node(node: u8, incarnation: u64) -> (NodeId, PresentNode) {
    let (incarnation, disk, intent) = (Incarnation(incarnation), node.into(), Intent::Stay);
    (
        NodeId(node),
        PresentNode {
            incarnation,
            disk,
            arena_bytes: ARENA_BYTES,
            has_data_dir: true,
            intent,
            sync: Default::default(),
            wal: Default::default(),
        },
    )
}

impl Cluster {
    /// Three nodes, with large values at random until one is `percent` full.
    fn filled(copies: usize, percent: u64) -> Self {
        let input = PlanInput {
            nodes: 3,
            copies,
            evicts: false,
            is_state_latest: true,
            present: (1..=3).map(|node| present_node(node, 0)).collect(),
            reports: Vec::new(),
            is_broken: false,
            may_rebalance: true,
            has_own_cuts: false,
        };
        let mut cluster =
            Self { cluster_state: ClusterState::default(), input, sizes: vec![0; PARTITIONS] };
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
        let sizes = Sizes(self.input.present.keys().map(|&node| (node, sizes.clone())).collect());
        let view = next_view(&self.cluster_state, &self.input, &sizes);
        self.input.reports.clear();
        view.map(|view| self.cluster_state = self.cluster_state.with_view(view)).is_some()
    }

    fn partitions(&self, is_wanted: impl Fn(&Placement) -> bool) -> PartitionSet {
        let placed = Partition::all().zip(self.cluster_state.view.placements.iter());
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
            SaveId { number: self.cluster_state.last_save_number() + 1, nonce: 0 },
            self.cluster_state.view.epoch,
        );
        let save = Save {
            id,
            epoch,
            unix_seconds: 0,
            files: (1..=3).map(file).collect(),
            start: Default::default(),
            end: None,
        };
        self.cluster_state = self.cluster_state.with_save(save);
        self.input.present.extend((1..=3).map(|node| present_node(node, id.number)));
    }
}

#[test]
fn copies_in_the_place_of_an_absent_node_leave_a_tenth_free() {
    let mut cluster = Cluster::filled(2, 80);
    cluster.input.present.remove(&NodeId(3));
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
    cluster.input.present.remove(&NodeId(3));
    assert!(cluster.plan());
    assert!((1..=2).all(|node| cluster.held(node) <= ARENA_BYTES * 9 / 10));
}

#[test]
fn a_copy_that_was_given_up_frees_its_room() {
    let mut cluster = Cluster::filled(2, 50);
    cluster.input.present.remove(&NodeId(3));
    assert!(cluster.plan());
    // Clients have been quicker than the copying.
    cluster.sizes.iter_mut().for_each(|size| *size = *size * 19 / 10);
    let out_of_room = cluster.partitions(Placement::is_filling);
    assert!(cluster.held(1) > ARENA_BYTES);
    cluster.input.reports = vec![Report { out_of_room, ..Report::default() }];
    assert!(cluster.plan());
    assert!((1..=2).all(|node| cluster.held(node) <= ARENA_BYTES * 95 / 100));
}

#[test]
fn what_was_saved_has_room_again_even_if_it_was_not_at_home() {
    let mut cluster = Cluster::filled(1, 0);
    // These fill all arenas exactly where they are, and would not fit if each went home.
    let mut view = cluster.cluster_state.view.clone();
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
    cluster.cluster_state = cluster.cluster_state.with_view(view);
    cluster.save_and_restart();
    assert!(cluster.plan());
    assert!(cluster.cluster_state.view.placements.iter().all(Placement::is_loading));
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
    cluster.input.reports = vec![Report { done, ..Report::default() }];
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
    cluster.input.present.extend([present_node(1, 2)]);
    assert!(cluster.plan());
    assert_eq!(
        [cluster.cluster_state.view.rolled_back, cluster.cluster_state.view.reloaded],
        [1024; 2]
    );
}

/// An epoch and an interval.
type Cut = (u64, u64);

/// Each log is the last cut of each epoch, and the last that it knows was durable.
fn restart_cut(logs: [(&[Cut], Cut); 3]) -> Cut {
    let stamp = |&(epoch, interval): &(u64, u64)| Stamp { epoch: Epoch(epoch), interval };
    let mut cluster = Cluster::filled(2, 0);
    cluster.cluster_state = ClusterState::default();
    cluster.input.present.values_mut().for_each(|present| present.sync = SyncPolicy::EverySecond);
    assert!(cluster.plan());
    for (present, (cuts, durable)) in cluster.input.present.values_mut().zip(logs) {
        let recent_cuts: Vec<_> = cuts.iter().map(stamp).collect();
        let (cut, durable) = (*recent_cuts.last().unwrap(), stamp(&durable));
        present.incarnation = Incarnation(1);
        present.wal = WalStatus { cut, durable, recent_cuts, ..WalStatus::default() };
    }
    let cut = Restart::find(&cluster.cluster_state, &cluster.input).unwrap().cut;
    (cut.epoch.0, cut.interval)
}

#[test]
fn a_restart_goes_back_to_a_cut_that_every_log_has() {
    assert_eq!(
        restart_cut([(&[(1, 6)], (1, 4)), (&[(1, 5)], (1, 4)), (&[(1, 7)], (1, 5))]),
        (1, 5)
    );
    // The first has gone on to the next epoch without the last cuts of this one.
    assert_eq!(
        restart_cut([(&[(1, 3), (2, 0)], (1, 2)), (&[(1, 5)], (1, 2)), (&[(1, 5)], (1, 2))]),
        (1, 3)
    );
}

#[test]
fn logs_that_have_lost_their_ends_set_a_restart_back_only_if_no_other_has_their_keys() {
    assert_eq!(
        restart_cut([(&[(1, 3)], (1, 2)), (&[(1, 9)], (1, 8)), (&[(1, 9)], (1, 8))]),
        (1, 9)
    );
    assert_eq!(
        restart_cut([(&[(1, 3)], (1, 2)), (&[(1, 6)], (1, 5)), (&[(1, 9)], (1, 8))]),
        (1, 3)
    );
}

#[test]
fn a_sole_copy_that_was_cut_off_while_the_others_restarted_is_logged_when_it_serves_again() {
    for is_noticed in [true, false] {
        let mut cluster = Cluster::filled(1, 0);
        cluster.cluster_state = ClusterState::default();
        let stamp = Stamp { epoch: Epoch(1), interval: 5 };
        for present in cluster.input.present.values_mut() {
            present.sync = SyncPolicy::Always;
        }
        assert!(cluster.plan());
        for present in cluster.input.present.values_mut() {
            present.wal = WalStatus {
                cut: stamp,
                durable: stamp,
                recent_cuts: vec![stamp],
                ..WalStatus::default()
            };
        }
        let absent = cluster.input.present.remove(&NodeId(3)).unwrap();
        assert!(!is_noticed || cluster.plan());
        cluster.input.present.values_mut().for_each(|present| present.incarnation = Incarnation(1));
        assert!(cluster.plan());
        cluster.input.present.insert(NodeId(3), absent);
        assert!(cluster.plan());
        let done = cluster.partitions(Placement::is_loading);
        cluster.input.reports.push(Report { done, ..Report::default() });
        assert!(cluster.plan());
        assert_eq!(cluster.partitions(Placement::is_serving).iter().count(), PARTITIONS);
        assert_eq!(cluster.cluster_state.view.unlogged().count(), 0, "{is_noticed}");
    }
}

#[test]
fn a_restart_waits_for_the_only_node_whose_log_was_in_use() {
    let mut cluster = Cluster::filled(1, 0);
    cluster.cluster_state = ClusterState::default();
    cluster.input.present.values_mut().for_each(|present| present.sync = SyncPolicy::Always);
    assert!(cluster.plan());
    // Two nodes restart, and stop again while they load. The third has answered writes meanwhile.
    for epoch in [1, 2] {
        let [durable, cut] = [4, 5].map(|interval| Stamp { epoch: Epoch(epoch), interval });
        for (&node, present) in &mut cluster.input.present {
            present.wal =
                WalStatus { cut, durable, recent_cuts: vec![cut], ..WalStatus::default() };
            if node != NodeId(3) {
                present.incarnation = Incarnation(epoch);
            }
        }
        assert!(epoch == 2 || cluster.plan());
    }
    cluster.input.present.remove(&NodeId(3));
    assert!(!cluster.plan());
}
