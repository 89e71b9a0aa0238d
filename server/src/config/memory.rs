//! The limits on this process's memory, and the defaults that fit within them.

use std::fs::read_to_string;
use std::path::Path;

use loco_core::FabricKind;
use locokv_store::MAX_WORKERS;
use rustix::process::{Resource, getrlimit};

use super::cgroup;

const MIB: u64 = 1 << 20;
const DEFAULT_ARENA_BYTES: u64 = 256 * MIB;
pub(super) const MIN_CLIENT_BYTES: u64 = 8 * MIB;

/// What a node's memory depends on, besides its arena and its clients.
#[derive(Clone, Copy)]
pub(crate) struct NodeLayout {
    pub fabric: FabricKind,
    pub nodes: usize,
    pub threads: usize,
}

/// One limit, as it bears on a node of some layout.
pub(crate) struct MemoryLimit {
    /// What sets it, in an operator's words.
    pub name: &'static str,
    pub bytes: u64,
    /// How many arenas count against it.
    arenas: u64,
    /// Code, stacks, locks, rings, and what a worker holds for a moment.
    fixed_bytes: u64,
}

/// The limits that are set. The host's memory is not one, since a node may count on swap or on an
/// arena that never fills.
pub(crate) struct MemoryLimits {
    pub all: Vec<MemoryLimit>,
    host_bytes: Option<u64>,
}

impl NodeLayout {
    pub fn of(cluster: &loco_core::Config, threads: usize) -> Self {
        Self { fabric: cluster.fabric, nodes: cluster.nodes().len(), threads }
    }
}

impl MemoryLimits {
    /// For each of `sharers` nodes that run where this process does.
    pub fn find(NodeLayout { fabric, nodes, threads }: NodeLayout, sharers: u64) -> Self {
        let (nodes, threads) = (nodes as u64, threads.min(MAX_WORKERS) as u64);
        let fixed_bytes = (32 + 8 * threads + nodes * (3 + threads / 4)) * MIB;
        // On shm an arena is a file, which every node maps, and which is no part of a data segment.
        let (private, mapped) = if fabric == FabricKind::Shm { (0, nodes) } else { (1, 1) };
        let cgroup = cgroup::memory_limit(Path::new("/")).map(|bytes| bytes / sharers);
        // The allocator maps memory before it uses it, and each thread has a stack.
        let data = fixed_bytes + 128 * MIB;
        // The C library sets 64 MiB of addresses aside for each thread.
        let addresses = data + (threads + 8) * 64 * MIB;
        let limits = [
            ("the cgroup", cgroup, 1, fixed_bytes),
            ("`ulimit -d`", getrlimit(Resource::Data).current, private, data),
            ("`ulimit -v`", getrlimit(Resource::As).current, mapped, addresses),
        ];
        let set = limits.into_iter().filter_map(|(name, bytes, arenas, fixed_bytes)| {
            Some(MemoryLimit { name, bytes: bytes?, arenas, fixed_bytes })
        });
        Self { all: set.collect(), host_bytes: host_bytes().map(|bytes| bytes / sharers) }
    }

    /// The default of `memory`.
    pub fn arena_bytes(&self) -> u64 {
        let most = |limit: &MemoryLimit| (limit.left_by(0) / 5 * 3).checked_div(limit.arenas);
        whole_mib(self.all.iter().filter_map(most).fold(DEFAULT_ARENA_BYTES, u64::min)).max(MIB)
    }

    /// The default of `client_memory`: half of what a limit leaves, which keeps the other half for the
    /// index and the allocator. Of the host, which has other work, a quarter.
    pub fn client_bytes(&self, arena_bytes: u64) -> u64 {
        let of_host = self
            .host_bytes
            .map_or(4096 * MIB, |bytes| (bytes.saturating_sub(arena_bytes) / 4).max(bytes / 16));
        let halves = self.all.iter().map(|limit| limit.left_by(arena_bytes) / 2);
        whole_mib(halves.fold(of_host, u64::min)).max(MIN_CLIENT_BYTES)
    }
}

impl MemoryLimit {
    /// The most that a node counts against this limit, but for its index.
    pub fn needed(&self, arena_bytes: u64, client_bytes: u64) -> u64 {
        self.fixed_bytes + self.arenas.saturating_mul(arena_bytes) + client_bytes
    }

    fn left_by(&self, arena_bytes: u64) -> u64 {
        let arenas = self.arenas.saturating_mul(arena_bytes);
        self.bytes.saturating_sub(self.fixed_bytes).saturating_sub(arenas)
    }
}

fn host_bytes() -> Option<u64> {
    let text = read_to_string("/proc/meminfo").ok()?;
    let total = text.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    total.split_whitespace().next()?.parse::<u64>().ok().map(|kib| kib << 10)
}

fn whole_mib(bytes: u64) -> u64 {
    bytes / MIB * MIB
}

#[test]
fn the_defaults_fit_within_any_cgroup_that_a_node_can_run_in() {
    let defaults = |limit_mib: u64| {
        let cgroup =
            MemoryLimit { name: "", bytes: limit_mib * MIB, arenas: 1, fixed_bytes: 48 * MIB };
        let memory_limits = MemoryLimits { all: vec![cgroup], host_bytes: Some(64 << 30) };
        let arena = memory_limits.arena_bytes();
        let clients = memory_limits.client_bytes(arena);
        assert!(memory_limits.all[0].needed(arena, clients) < limit_mib * MIB);
        (arena / MIB, clients / MIB)
    };
    assert_eq!([128, 512, 4096].map(defaults), [(48, 16), (256, 104), (256, 1896)]);
}
