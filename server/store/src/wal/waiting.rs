//! What a command or the node's own work must wait for in the log.

use std::sync::atomic::Ordering::{Acquire, SeqCst};
use std::time::Duration;

use crate::layout::wal::{Stamp, SyncPolicy};
use crate::node::Admission;
use crate::operation::Context;

const POLL: Duration = Duration::from_micros(500);

/// For how many intervals a command has been kept from the keys whose writes are not durable.
#[derive(Clone, Copy)]
pub struct Exposure(u64);

impl Exposure {
    #[inline]
    pub(crate) fn begin(context: &Context) -> Self {
        Self(context.node().intervals.listed_count())
    }

    #[inline]
    pub(crate) fn end(self, context: &Context) -> Option<Stamp> {
        let (node, intervals) = (context.node(), &context.node().intervals);
        let interval =
            (intervals.policy == SyncPolicy::Always).then(|| context.opened_interval())?;
        let is_exposed = interval >= self.0.max(intervals.durable_count.load(Acquire));
        if is_exposed && intervals.group.join(interval) {
            node.state.wal.cutter_woken.notify_one();
        }
        is_exposed.then(|| Stamp { epoch: node.epoch(), interval })
    }
}

pub(crate) async fn await_cut(context: &Context) -> bool {
    let intervals = &context.node().intervals;
    let interval = context.opened_interval().max(intervals.used.load(SeqCst));
    while intervals.policy.is_on() && intervals.durable_count.load(Acquire) <= interval {
        if let Admission::Refused(_) = intervals.admission() {
            return false;
        }
        context.node().request_cut(interval);
        context.thread().sleep(POLL).await;
    }
    true
}
