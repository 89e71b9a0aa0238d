//! How the trackers talk during recovery: each sends one message to all others.

use std::collections::BTreeMap;

use futures_util::future::{join, try_join_all};
use loco_core::objects::{RingReader, RingWriter};
use loco_core::{NodeId, Thread, Unreachable};

use crate::node::Node;

pub(super) struct Exchange {
    me: NodeId,
    /// A shorter piece ends a message.
    piece_bytes: usize,
    writer: RingWriter,
    readers: Vec<(NodeId, RingReader)>,
}

impl Exchange {
    pub fn new(node: &Node, thread: &Thread) -> Self {
        let me = thread.node();
        let others = node.objects.exchanges.iter().filter(|&(&sender, _)| sender != me);
        Self {
            me,
            piece_bytes: node.options.geometry.exchange_bytes as usize / 4,
            writer: node.objects.exchanges[&me].writer(thread),
            readers: others.map(|(&sender, ring)| (sender, ring.reader(thread))).collect(),
        }
    }

    /// Gives each member's message, this one's included. It is also a barrier.
    pub async fn all_gather(
        &mut self,
        ours: Vec<u8>,
    ) -> Result<BTreeMap<NodeId, Vec<u8>>, Unreachable> {
        let sending = async {
            for start in (0..=ours.len()).step_by(self.piece_bytes) {
                self.writer.send(&ours[start..ours.len().min(start + self.piece_bytes)]).await;
            }
        };
        let receiving = self
            .readers
            .iter_mut()
            .map(|(sender, reader)| receive(*sender, reader, self.piece_bytes));
        let ((), theirs) = join(sending, try_join_all(receiving)).await;
        Ok(theirs?.into_iter().chain([(self.me, ours)]).collect())
    }
}

async fn receive(
    sender: NodeId,
    reader: &mut RingReader,
    piece_bytes: usize,
) -> Result<(NodeId, Vec<u8>), Unreachable> {
    let mut message = Vec::new();
    loop {
        reader.readable().await?;
        let piece = reader.receive().expect("the ring is readable");
        let is_last = piece.len() < piece_bytes;
        message.extend_from_slice(piece);
        reader.acknowledge();
        if is_last {
            return Ok((sender, message));
        }
    }
}
