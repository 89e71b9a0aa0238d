//! Taking what one worker of another node sends to this node's log.

use loco_core::objects::RingBuffer;
use loco_core::{Thread, Unreachable};

use crate::layout::wal::{Batch, BatchKind};
use crate::node::WalQueue;

/// Queues its entries, and shows `on_control` each other batch once those before it are queued. It runs until the worker is lost.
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
        let (mut rest, mut controls) = (&stream[..], Vec::new());
        while let (start, Some(batch)) = (stream.len() - rest.len(), Batch::take(&mut rest)) {
            if !matches!(batch.head.kind, BatchKind::Writes | BatchKind::Background) {
                controls.push(start..stream.len() - rest.len());
            }
        }
        if rest.len() < stream.len() {
            let rest = rest.to_vec();
            let mut entries = std::mem::replace(&mut stream, rest);
            entries.truncate(entries.len() - stream.len());
            let controls: Vec<Vec<u8>> =
                controls.into_iter().rev().map(|place| entries.drain(place).collect()).collect();
            queue.push(entries);
            controls.iter().rev().flat_map(|bytes| Batch::all(bytes)).for_each(&mut on_control);
        }
        // Its sender now gives up the redo records that stood in for these entries.
        reader.acknowledge();
    }
}
