//! Taking what one worker of another node sends to this node's log.

use loco_core::objects::RingBuffer;
use loco_core::{Thread, Unreachable};

use crate::layout::wal::{Batch, BatchKind};
use crate::node::WalQueue;

/// Queues its entries, and shows `on_control` its other batches, in order. It runs until the worker is lost.
pub(super) async fn receive(
    ring: &RingBuffer,
    thread: &Thread,
    queue: &WalQueue,
    mut on_control: impl FnMut(Batch<'_>),
) -> Result<(), Unreachable> {
    let (mut reader, mut stream) = (ring.reader(thread), Vec::new());
    loop {
        thread.without_polling(reader.readable()).await?;
        queue.await_room().await;
        while let Some(piece) = reader.receive() {
            stream.extend_from_slice(piece);
        }
        let (mut rest, mut entries) = (&stream[..], Vec::new());
        loop {
            let start = rest;
            let Some(batch) = Batch::take(&mut rest) else { break };
            if matches!(batch.head.kind, BatchKind::Writes | BatchKind::Background) {
                entries.reserve(start.len());
                entries.extend_from_slice(&start[..start.len() - rest.len()]);
            } else {
                queue.push(std::mem::take(&mut entries));
                on_control(batch);
            }
        }
        queue.push(entries);
        if rest.len() < stream.len() {
            stream = rest.to_vec();
        }
        // Its sender now gives up the redo records that stood in for these entries.
        reader.acknowledge();
    }
}
