//! Memory: whether there is enough, whether it may be pinned, and huge pages.

use std::fs::read_to_string;

use loco_core::FabricKind;
use rustix::process::{Resource, getrlimit};

use super::finding::{Finding, Severity};
use crate::config::{Config, MemoryLimits, NodeLayout};

const HUGE_PAGE_BYTES: u64 = 2 << 20;
/// Staging memory and queues, beyond the regions, for a few nodes and threads.
const MARGIN_BYTES: u64 = 64 << 20;
/// The capability that lifts the memlock limit.
const IPC_LOCK: u64 = 1 << 14;

pub(super) fn available(needed: u64) -> Finding {
    let free =
        field("/proc/meminfo", "MemAvailable").and_then(|kib| kib.parse::<u64>().ok()).unwrap_or(0)
            << 10;
    let text = format!(
        "{} MiB are available, and the node takes {} MiB and its index",
        free >> 20,
        needed >> 20
    );
    if free >= needed {
        return Finding::fine("memory", text);
    }
    Finding::new(
        Severity::Warning,
        "memory",
        text,
        "Lower `memory`, unless the node is running already",
    )
}

/// The limits of the cgroup and of the process, as they apply to `doctor` itself.
pub(super) fn limits(config: &Config) -> Vec<Finding> {
    let (arena, clients) = (config.store.arena_bytes, config.limits.client_bytes as u64);
    let memory_limits =
        MemoryLimits::find(NodeLayout::of(&config.cluster, config.store.workers), 1).all;
    if memory_limits.is_empty() {
        let text = format!("none is set on memory, and clients may take {} MiB", clients >> 20);
        return vec![Finding::fine("limit", text)];
    }
    let findings = memory_limits.iter().map(|limit| {
        let needed = limit.needed(arena, clients);
        let text = format!(
            "{} allows {} MiB, and the node may take {} MiB of that and its index, {} MiB for clients",
            limit.name,
            limit.bytes >> 20,
            needed >> 20,
            clients >> 20
        );
        if needed <= limit.bytes {
            return Finding::fine("limit", text);
        }
        let remedy = "Raise the limit, or lower `memory`, `threads` or `client_memory` under [limits]";
        Finding::new(Severity::Problem, "limit", text, remedy)
    });
    findings.collect()
}

/// The server raises its soft limit to the hard one.
pub(super) fn memlock(needed: u64, severity: Severity) -> Finding {
    let capabilities =
        field("/proc/self/status", "CapEff").and_then(|bits| u64::from_str_radix(&bits, 16).ok());
    match getrlimit(Resource::Memlock).maximum.filter(|_| capabilities.unwrap_or(0) & IPC_LOCK == 0)
    {
        None => Finding::fine("memlock", "no limit applies".into()),
        Some(limit) if limit >= needed + MARGIN_BYTES => {
            Finding::fine("memlock", format!("the limit is {} MiB", limit >> 20))
        }
        Some(limit) => Finding::new(
            severity,
            "memlock",
            format!(
                "the limit is {} KiB, and verbs would pin about {} MiB",
                limit >> 10,
                (needed + MARGIN_BYTES) >> 20
            ),
            "Raise it with `ulimit -l unlimited` or in /etc/security/limits.conf. The systemd unit has no limit",
        ),
    }
}

pub(super) fn huge_pages(config: &loco_core::Config) -> Finding {
    let setting = |path: &str| read_to_string(format!("/sys/kernel/mm/{path}")).unwrap_or_default();
    let needed = (config.region_bytes + MARGIN_BYTES).div_ceil(HUGE_PAGE_BYTES);
    let free: u64 =
        setting("hugepages/hugepages-2048kB/free_hugepages").trim().parse().unwrap_or(0);
    let (file, off) = if config.fabric == FabricKind::Shm {
        ("shmem_enabled", "[deny]")
    } else {
        ("enabled", "[never]")
    };
    let transparent = setting(&format!("transparent_hugepage/{file}"));
    if free >= needed {
        Finding::fine("huge pages", format!("{free} are reserved and free"))
    } else if !transparent.is_empty() && !transparent.contains(off) {
        Finding::fine("huge pages", "transparent ones will be used".into())
    } else {
        Finding::new(
            Severity::Warning,
            "huge pages",
            "there are too few reserved ones and no transparent ones, which slows reads",
            format!("Reserve them with `sysctl vm.nr_hugepages={needed}`"),
        )
    }
}

/// The first word after `name:` in a file of /proc.
fn field(path: &str, name: &str) -> Option<String> {
    let text = read_to_string(path).ok()?;
    text.lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.split_whitespace().next())
        .map(String::from)
}
