//! What the kernel says of this process. All is zero where there is no `/proc`.

use std::fs::read_to_string;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::param::clock_ticks_per_second;

/// On `shm`, these include the parts of the other nodes' arenas that this process has touched.
pub(super) struct Resident {
    pub bytes: u64,
    pub peak_bytes: u64,
}

impl Resident {
    pub fn now() -> Self {
        let status = read_to_string("/proc/self/status").unwrap_or_default();
        let bytes = |name: &str| {
            let line = status.lines().find_map(|line| line.strip_prefix(name));
            let kib = line.and_then(|line| line.trim().strip_suffix(" kB")?.parse().ok());
            kib.unwrap_or(0u64) << 10
        };
        // The kernel records its peak from counts that lag, so that peak can fall by a few pages.
        static REPORTED_PEAK: AtomicU64 = AtomicU64::new(0);
        let (bytes, peak_bytes) = (bytes("VmRSS:"), bytes("VmHWM:"));
        Self { bytes, peak_bytes: REPORTED_PEAK.fetch_max(peak_bytes, Relaxed).max(peak_bytes) }
    }

    /// Resident memory over `used_bytes`, as Redis defines it.
    pub fn fragmentation_ratio(&self, used_bytes: u64) -> f64 {
        self.bytes as f64 / used_bytes.max(1) as f64
    }
}

/// The seconds that it has spent in user mode, and in the kernel.
pub(super) fn cpu_seconds() -> [f64; 2] {
    let text = read_to_string("/proc/self/stat").unwrap_or_default();
    let mut fields = text.rsplit_once(") ").unwrap_or_default().1.split(' ').skip(11);
    let mut ticks = || fields.next().and_then(|field| field.parse().ok()).unwrap_or(0u64);
    [ticks(), ticks()].map(|ticks| ticks as f64 / clock_ticks_per_second() as f64)
}
