//! The [write protocol](super::protocol) with no waiting, for a key whose copies this CPU reaches itself.
//!
//! It spares the key a future, a timer and a place in its lock's queue. It takes only a prefetched key
//! with one slot that nobody else is writing, and leaves whatever is unusual to the general path.

use super::protocol::Writer;
use crate::error::Error;
use crate::layout::slot::Load;
use crate::operation::{Entry, GateGuard, Key};
use crate::options::Forwarding;

#[inline]
pub(crate) fn write_at_once<'value>(
    writer: &Writer,
    key: &Key<'_>,
    load: Load,
    decide: impl FnOnce(&mut Entry<'value>),
) -> Option<Result<(), Error>> {
    let context = writer.context();
    let is_forwarded = context.node().options.forwarding == Forwarding::Always
        && key.route.nodes() != [context.thread().node()];
    if is_forwarded
        || !key.route.nodes().iter().all(|&node| context.thread().is_mapped(node))
        || key.lookup.locations.is_empty()
        || key.check().and_then(|()| context.may_commit()).is_err()
    {
        return None;
    }
    let _gate = GateGuard::try_enter(context)?;
    let outcome = writer.locks().with_lock_at_once(key, |sequence| {
        let mut entry = writer.reader().read_under_lock_at_once(key, load)?;
        writer.confirm().ok()?;
        decide(&mut entry);
        let mut mutation = None;
        writer.plan(key, &entry, sequence, &mut mutation).ok()?;
        mutation
            .as_mut()
            .map_or(Some(()), |mutation| writer.committer().overwrite_at_once(mutation))
    });
    outcome?.map_err(|_| Error::InDoubt).transpose()
}
