//! Frames of any length, over a ring in each direction.
//!
//! Sending only queues, and a reader takes all that comes without waiting for anything. So two
//! workers whose rings to each other are full both get on. Their users bound what is queued.

use std::cell::RefCell;

use loco_core::objects::{RingBuffer, RingReader};
use loco_core::{Buffer, Thread, Unreachable};
use tokio::sync::Notify;

/// A ring carries pieces of this share of its size, and its reader acknowledges as much at a time.
/// A ring that is too full for a piece thus has an acknowledgement on its way.
const PIECES_A_RING: usize = 4;
const PIECE_HEAD_BYTES: usize = 16;

/// The frames that wait for the ring to another worker.
#[derive(Default)]
pub(crate) struct Outbox {
    bytes: RefCell<Buffer>,
    filled: Notify,
}

/// The end of the ring from another worker.
pub(crate) struct Inbox {
    thread: Thread,
    reader: RingReader,
    piece_bytes: usize,
    unacknowledged_bytes: usize,
    /// The start of a frame whose end has not come.
    partial: Vec<u8>,
}

impl Outbox {
    #[inline]
    pub fn send(&self, frame: &[u8]) {
        self.send_parts([frame]);
    }

    #[inline]
    pub fn send_parts<const N: usize>(&self, parts: [&[u8]; N]) {
        let bytes = &mut *self.bytes.borrow_mut();
        if bytes.is_empty() {
            *bytes = Buffer::new();
            self.filled.notify_one();
        }
        parts.into_iter().for_each(|part| bytes.extend_from_slice(part));
    }

    /// How much waits behind what is being published.
    pub fn queued_bytes(&self) -> usize {
        self.bytes.borrow().len()
    }

    /// Publishes what has gathered in each turn, for as long as it is polled.
    pub async fn run(&self, ring: &RingBuffer, thread: &Thread) {
        let writer = ring.writer(thread).copying_head();
        loop {
            self.filled.notified().await;
            let bytes = self.bytes.take();
            for piece in bytes.chunks(piece_bytes(ring)) {
                writer.append_when_free(piece).await;
            }
            writer.publish().await;
        }
    }
}

impl Inbox {
    pub fn new(ring: &RingBuffer, thread: &Thread) -> Self {
        Self {
            thread: thread.clone(),
            reader: ring.reader(thread),
            piece_bytes: piece_bytes(ring),
            unacknowledged_bytes: 0,
            partial: Vec::new(),
        }
    }

    /// Waits for more of the stream, and adds the frames that are then whole to `frames`. Fails once
    /// the writer is lost, and all that it has sent is received.
    pub async fn receive<Frame>(
        &mut self,
        frames: &mut Vec<Frame>,
        take: impl Fn(&mut &[u8]) -> Option<Frame>,
    ) -> Result<(), Unreachable> {
        self.thread.without_polling(self.reader.readable()).await?;
        while let Some(mut piece) = self.reader.receive() {
            self.unacknowledged_bytes += PIECE_HEAD_BYTES + piece.len();
            if self.partial.is_empty() {
                frames.extend(std::iter::from_fn(|| take(&mut piece)));
            }
            self.partial.extend_from_slice(piece);
        }
        let mut rest = &self.partial[..];
        frames.extend(std::iter::from_fn(|| take(&mut rest)));
        if rest.len() < self.partial.len() {
            self.partial = rest.to_vec();
        }
        // Each acknowledgement wakes the writer, and on `tcp` may cost a message.
        if self.unacknowledged_bytes >= self.piece_bytes {
            self.unacknowledged_bytes = 0;
            self.reader.acknowledge();
        }
        Ok(())
    }
}

pub(crate) fn piece_bytes(ring: &RingBuffer) -> usize {
    ring.max_message() / PIECES_A_RING
}
