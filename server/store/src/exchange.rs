//! How the trackers talk during recovery: each says something, and all hear what all said.

use std::collections::BTreeMap;

use futures_util::future::{join, try_join_all};
use loco_core::objects::{RingReader, RingWriter};
use loco_core::{NodeId, Thread, Unreachable};

use super::node::{EXCHANGE_BYTES, Node};

/// A shorter piece ends a message.
const PIECE_BYTES: usize = EXCHANGE_BYTES as usize / 4;

pub(super) struct Exchange {
    me: NodeId,
    writer: RingWriter,
    readers: Vec<(NodeId, RingReader)>,
}

impl Exchange {
    pub fn new(node: &Node, thread: &Thread) -> Self {
        let me = thread.node();
        let others = node.exchanges.iter().filter(|&(&speaker, _)| speaker != me);
        Self {
            me,
            writer: node.exchanges[&me].writer(thread),
            readers: others.map(|(&speaker, ring)| (speaker, ring.reader(thread))).collect(),
        }
    }

    /// What each member says, this one included. It is also a barrier.
    pub async fn all_say(
        &mut self,
        ours: Vec<u8>,
    ) -> Result<BTreeMap<NodeId, Vec<u8>>, Unreachable> {
        let speak = async {
            for start in (0..=ours.len()).step_by(PIECE_BYTES) {
                self.writer.send(&ours[start..ours.len().min(start + PIECE_BYTES)]).await;
            }
        };
        let listen = self.readers.iter_mut().map(|(speaker, reader)| hear(*speaker, reader));
        let ((), theirs) = join(speak, try_join_all(listen)).await;
        Ok(theirs?.into_iter().chain([(self.me, ours)]).collect())
    }
}

async fn hear(speaker: NodeId, reader: &mut RingReader) -> Result<(NodeId, Vec<u8>), Unreachable> {
    let mut message = Vec::new();
    loop {
        reader.readable().await?;
        let piece = reader.receive().expect("the ring is readable");
        let is_last = piece.len() < PIECE_BYTES;
        message.extend_from_slice(piece);
        reader.acknowledge();
        if is_last {
            return Ok((speaker, message));
        }
    }
}
