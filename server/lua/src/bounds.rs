//! The limits on the time and the memory of the script that is running.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use locokv_resp::Protocol;
use rustix::time::{ClockId, clock_gettime};

use crate::cache::Scripts;

/// The clock is read after this much work. A step is about what it takes to look at one byte.
pub(crate) const STEPS_A_CHECK: usize = 1 << 16;
/// The steps that it takes to read or make one Lua value.
pub(crate) const VALUE_STEPS: usize = 64;

/// The most that the clock is behind.
const CLOCK_STEP: Duration = Duration::from_millis(10);

/// The state of the run that is under way.
pub struct Bounds {
    scripts: Arc<Scripts>,
    time: Duration,
    /// When it must end, and how often SCRIPT KILL had been called when it started.
    deadline: Cell<Option<(Duration, u64)>>,
    /// The work since the clock was last read.
    steps: Cell<usize>,
    bytes: Cell<usize>,
    reached: Cell<Option<Bound>>,
    protocol: Cell<Protocol>,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Bound {
    #[error("the script ran for longer than limits.script_ms")]
    Time,
    #[error("the script needed more than limits.script_memory")]
    Memory,
    #[error("the script was killed")]
    Killed,
}

impl Bounds {
    /// The protocol of the replies that the script gets, which `redis.setresp` chooses.
    pub fn protocol(&self) -> Protocol {
        self.protocol.get()
    }

    /// Gives whether the run may go on with `bytes` held outside the interpreter. If not, it will fail.
    pub fn allows(&self, bytes: usize) -> bool {
        self.has_room_for(bytes) && self.has_time()
    }

    pub(crate) fn new(scripts: Arc<Scripts>, time: Duration) -> Self {
        Self {
            scripts,
            time,
            deadline: Cell::new(None),
            steps: Cell::new(0),
            bytes: Cell::new(usize::MAX),
            reached: Cell::new(None),
            protocol: Cell::new(Protocol::Resp2),
        }
    }

    /// Starts a run that may take `bytes` of memory.
    pub(crate) fn begin(&self, bytes: usize) {
        self.bytes.set(bytes);
        self.steps.set(0);
        self.deadline
            .set(now().checked_add(self.time + CLOCK_STEP).zip(Some(self.scripts.kills())));
        self.protocol.set(Protocol::Resp2);
        self.scripts.note_start();
    }

    /// Ends the run, and gives the bound that it has reached.
    pub(crate) fn end(&self) -> Option<Bound> {
        self.scripts.note_end();
        self.deadline.set(None);
        self.bytes.set(usize::MAX);
        self.reached.take()
    }

    pub(crate) fn set_protocol(&self, protocol: Protocol) {
        self.protocol.set(protocol);
    }

    /// Counts work, and gives whether the run may go on.
    #[inline]
    pub(crate) fn spend(&self, steps: usize) -> bool {
        self.steps.set(self.steps.get() + steps);
        self.steps.get() < STEPS_A_CHECK || self.has_time()
    }

    /// Reads the clock, and gives whether the run may go on.
    pub(crate) fn has_time(&self) -> bool {
        self.steps.set(0);
        match self.deadline.get() {
            Some((deadline, _)) if now() > deadline => self.reach(Bound::Time),
            Some((_, kills)) if kills != self.scripts.kills() => self.reach(Bound::Killed),
            _ => {}
        }
        !self.is_reached()
    }

    /// As [`Bounds::allows`], without a look at the clock.
    #[inline]
    pub(crate) fn has_room_for(&self, bytes: usize) -> bool {
        if bytes > self.bytes.get() {
            self.reach(Bound::Memory);
        }
        !self.is_reached()
    }

    #[inline]
    pub(crate) fn is_reached(&self) -> bool {
        self.reached.get().is_some()
    }

    /// The first bound that a run reaches is the one that it reports.
    pub(crate) fn reach(&self, bound: Bound) {
        self.reached.set(self.reached.get().or(Some(bound)));
    }
}

/// It steps every few milliseconds, and is cheap enough to read at each command.
fn now() -> Duration {
    clock_gettime(ClockId::MonotonicCoarse).try_into().expect("it is not negative")
}
