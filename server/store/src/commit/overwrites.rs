//! Overwriting keys in their old slots, each by itself.
//!
//! The redo record of such a commit says all that is to be done, so the puts are made from it:
//!
//! 1. The record goes to every node of the keys, and the images to the backups right behind it.
//! 2. A fence on the backups. Without it a reader could see a value that then dies with its primary.
//! 3. The images go to the primaries, and each unlock may follow right behind.

use loco_core::{NodeId, Unreachable};

use crate::fault::Fault;
use crate::layout::record::for_each_overwrite;
use crate::layout::slot::with_seal;
use crate::layout::{KeyHash, Location};
use crate::operation::Context;

/// The rest of step 1.
#[inline]
pub(crate) fn overwrite_backups(context: &Context, record: &mut [u8]) {
    for_each_overwrite(record, |_, places, image| {
        places.skip(1).for_each(|place| put_live(context, place, image))
    });
}

/// Step 2.
#[inline]
pub(crate) async fn await_backups(
    context: &Context,
    backups: impl IntoIterator<Item = NodeId>,
) -> Result<(), Unreachable> {
    if context.has(Fault::NoRedoFence) {
        return Ok(());
    }
    context.thread().global_fence(backups).await
}

/// Step 3. `after_put` hears of each key.
#[inline]
pub(crate) fn overwrite_primaries(
    context: &Context,
    record: &mut [u8],
    mut after_put: impl FnMut(KeyHash),
) {
    for_each_overwrite(record, |hash, mut places, image| {
        let place = places.next().expect("an overwrite has an old slot");
        if context.has(Fault::UnlockBeforeWriteAtOnce) {
            after_put(hash);
            return put_live(context, place, image);
        }
        put_live(context, place, image);
        after_put(hash);
    });
}

#[inline(always)]
fn put_live(context: &Context, (node, location): (NodeId, Location), image: &mut [u8]) {
    let address = context.node().arenas.address(node, location);
    with_seal(image, address, |sealed| _ = context.thread().put(address, sealed));
}
