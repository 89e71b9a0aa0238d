//! The one-to-many ring buffer.
//!
//! The writer appends to its own copy of the ring, puts the new bytes on each reader's node, and
//! then puts the head. Each reader puts its tail back, and the writer reuses what lies behind every
//! tail. Readers on one node share one copy.
//!
//! Puts in one queue land in order, but behind a NIC a reader's CPU may see the head before the
//! bytes. There the head only says that they are on their way, and the reader takes a message once
//! it matches the checksum in its [header].
//!
//! ```text
//! a message:  | header: u64 | bytes | padding to a word |      it may wrap around the ring's end
//! ```

mod header;

use std::cell::{Cell, RefCell};

use crate::buffer::Buffer;
use crate::bug::Bug;
use crate::error::{Error, Unreachable};
use crate::ids::{Address, NodeId, Participant, nodes_of};
use crate::manager::{Channel, Region};
use crate::memory::WORD;
use crate::objects::variable::OwnedVariable;
use crate::thread::{Thread, WorkId};
use header::{Headers, room_for};

/// Carries messages from one thread to some others, each of which gets all of them, in order.
///
/// ```
/// # use loco_core::{*, objects::*};
/// # demonstrate(3, |channel| {
/// # let everyone = channel.manager().first_threads();
/// let ring = RingBuffer::new(channel, everyone[0], &everyone[1..], 1024)?;
/// # Ok(ring) }, async |thread, ring| {
///
/// // Once the channel is joined, on each node:
/// if thread.node() == NodeId(1) {
///     let writer = ring.writer(thread);
///     let position = writer.send(b"to all").await;
///     writer.acknowledged(position).await?;
/// } else {
///     let mut reader = ring.reader(thread);
///     reader.readable().await?;
///     assert_eq!(reader.receive(), Some(&b"to all"[..]));
///     reader.acknowledge();
/// }
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct RingBuffer {
    data: Region,
    capacity: u64,
    headers: Headers,
    head: OwnedVariable,
    readers: Vec<Participant>,
    tails: Vec<OwnedVariable>,
}

/// How far a ring's stream has got, in bytes. It only rises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

/// The sending end of a [`RingBuffer`]. A reader that is lost no longer holds it back.
///
/// A reader on the writer's own node shares its copy of the ring. If that node counts as lost, as
/// when its manager is closed, such a ring drops all further messages.
pub struct RingWriter {
    ring: RingBuffer,
    thread: Thread,
    appended: Cell<u64>,
    /// A position that every reader has passed, kept so that most appends read no tail.
    reusable: Cell<u64>,
    head_pushes: RefCell<Vec<WorkId>>,
    copies_head: bool,
}

/// One receiving end of a [`RingBuffer`].
pub struct RingReader {
    ring: RingBuffer,
    thread: Thread,
    tail: OwnedVariable,
    /// A private copy of the stream from `copied - unread.len()` on, of which `taken` bytes are received.
    unread: Buffer,
    taken: usize,
    copied: u64,
    /// How far the stream has matched its checksums.
    verified: Cell<u64>,
}

impl RingBuffer {
    /// A ring of `capacity` bytes, a power of two. A message takes 8 bytes more than its length,
    /// rounded up to a multiple of 8.
    pub fn new(
        channel: &Channel<'_>,
        writer: Participant,
        readers: &[Participant],
        capacity: u64,
    ) -> Result<Self, Error> {
        if !capacity.is_power_of_two() || capacity < WORD as u64 {
            return Err(Error::Config(format!(
                "a ring's capacity is a power of two from 8 up, not {capacity}"
            )));
        }
        let channel = channel.sub_among("ring", &nodes_of(readers.iter().chain([&writer])));
        let tail = |&reader: &Participant| {
            OwnedVariable::new(
                &channel.sub_among(&format!("tail{reader}"), &[reader.node, writer.node]),
                reader,
            )
        };
        let manager = channel.manager();
        let seed = manager.may_reorder_puts().then(|| manager.secret_seed(channel.name()));
        Ok(Self {
            data: channel.region("data", capacity)?,
            capacity,
            headers: Headers::new(capacity, seed),
            head: OwnedVariable::new(&channel.sub("head"), writer)?,
            readers: readers.to_vec(),
            tails: readers.iter().map(tail).collect::<Result<_, _>>()?,
        })
    }

    /// The longest message that the ring can carry.
    pub fn max_message(&self) -> usize {
        self.capacity as usize - WORD
    }

    /// The sending end. Keep one at a time.
    ///
    /// # Panics
    /// If `thread` is not the ring's writer.
    pub fn writer(&self, thread: &Thread) -> RingWriter {
        assert!(thread.id() == self.head.owner(), "the thread is not the ring's writer");
        RingWriter {
            ring: self.clone(),
            thread: thread.clone(),
            appended: Cell::new(self.head.load(thread)),
            reusable: Cell::new(0),
            head_pushes: RefCell::default(),
            copies_head: false,
        }
    }

    /// The receiving end of `thread`. Keep one at a time.
    ///
    /// # Panics
    /// If `thread` is not among the ring's readers.
    pub fn reader(&self, thread: &Thread) -> RingReader {
        let tail = self
            .tails
            .iter()
            .find(|tail| tail.owner() == thread.id())
            .expect("the thread is a reader")
            .clone();
        let copied = tail.load(thread);
        RingReader {
            ring: self.clone(),
            thread: thread.clone(),
            tail,
            unread: Buffer::new(),
            taken: 0,
            copied,
            verified: Cell::new(copied),
        }
    }

    /// The one or two runs of memory, as offset and length, that hold a part of the stream.
    fn runs(&self, from: u64, to: u64) -> impl Iterator<Item = (u64, usize)> + use<> {
        let start = from & (self.capacity - 1);
        let first = (to - from).min(self.capacity - start);
        [(start, first as usize), (0, (to - from - first) as usize)]
            .into_iter()
            .filter(|&(_, len)| len > 0)
    }

    fn at(&self, node: NodeId, offset: u64) -> Address {
        self.data.at(node, offset)
    }
}

impl RingWriter {
    /// Makes each [`publish`](Self::publish) put a copy of the head, so that it never waits for the last.
    #[doc(hidden)]
    pub fn copying_head(self) -> Self {
        Self { copies_head: true, ..self }
    }

    /// Adds a message for the next [`publish`](Self::publish), and gives the position after it.
    /// Gives `None` if the ring is full.
    ///
    /// # Panics
    /// If the message is longer than [`RingBuffer::max_message`].
    pub fn append(&self, message: &[u8]) -> Option<Position> {
        assert!(message.len() <= self.ring.max_message(), "the message is longer than the ring");
        let (start, end) = (self.appended.get(), self.end_of(message));
        if end - self.reusable.get() > self.ring.capacity {
            // In this order: if `slowest` has left out a reader on this node, the check sees the loss.
            let slowest = self.slowest().0;
            if self.is_closed() {
                self.appended.set(end);
                return Some(Position(end));
            }
            self.reusable.set(slowest);
            if end - self.reusable.get() > self.ring.capacity {
                return None;
            }
        }
        let (words, rest) = message.as_chunks::<WORD>();
        self.write(start, &self.ring.headers.of(start, message));
        self.write(start + WORD as u64, words.as_flattened());
        if !rest.is_empty() {
            self.write(
                end - WORD as u64,
                &std::array::from_fn::<_, WORD, _>(|index| rest.get(index).copied().unwrap_or(0)),
            );
        }
        self.appended.set(end);
        Some(Position(end))
    }

    /// Sends all that has been appended, and wakes the readers.
    pub async fn publish(&self) {
        // A push reads the head late. Unless the last ones are complete, they could carry the new
        // head to a reader ahead of the bytes that it stands for, and with no checksums be believed.
        while let Some(push) =
            self.last_head_push().filter(|_| !self.thread.has_bug(Bug::RingHeadNotAwaited))
        {
            // A lost reader's push is as good as complete.
            let _ = self.thread.wait(push).await;
            self.head_pushes.borrow_mut().retain(|&other| other != push);
        }
        let (ring, thread) = (&self.ring, &self.thread);
        let (published, appended) = (ring.head.load(thread), self.appended.get());
        if published == appended || self.is_closed() {
            return;
        }
        ring.head.store(thread, appended);
        for &node in ring.data.nodes().iter().filter(|&&node| node != thread.node()) {
            for (offset, len) in ring.runs(published, appended) {
                thread.put_from(ring.at(node, offset), ring.at(thread.node(), offset), len);
            }
            if self.copies_head {
                ring.head.push_copy(thread, node);
                continue;
            }
            self.head_pushes
                .borrow_mut()
                .extend(Some(ring.head.push(thread, node)).filter(WorkId::may_be_incomplete));
        }
        ring.readers.iter().for_each(|&reader| thread.wake(reader));
    }

    /// Waits for room, then appends and publishes one message.
    pub async fn send(&self, message: &[u8]) -> Position {
        let position = self.append_when_free(message).await;
        self.publish().await;
        position
    }

    /// Appends a message. If the ring is full, publishes what it holds and waits for room.
    pub async fn append_when_free(&self, message: &[u8]) -> Position {
        loop {
            if let Some(position) = self.append(message) {
                return position;
            }
            let needed = Position(self.end_of(message) - self.ring.capacity);
            self.publish().await;
            // A lost reader frees its share of the ring.
            let _ = self.acknowledged(needed).await;
        }
    }

    /// Waits until every reader has acknowledged the stream up to `position`, which must be
    /// published. If a reader is lost short of it, this still waits for the others before it fails.
    pub async fn acknowledged(&self, position: Position) -> Result<(), Unreachable> {
        let mut outcome = Ok(());
        for tail in &self.ring.tails {
            outcome = outcome.and(tail.reached(&self.thread, position.0).await.map(drop));
        }
        outcome
    }

    /// The position that every reader that is not lost has acknowledged.
    pub fn slowest(&self) -> Position {
        let live = self
            .ring
            .tails
            .iter()
            .filter(|tail| !self.thread.disconnect_if_lost(tail.owner().node));
        Position(
            live.map(|tail| tail.load(&self.thread))
                .min()
                .unwrap_or_else(|| self.ring.head.load(&self.thread)),
        )
    }

    #[inline]
    fn write(&self, position: u64, mut bytes: &[u8]) {
        for (offset, len) in self.ring.runs(position, position + bytes.len() as u64) {
            self.thread.write(
                self.ring.at(self.thread.node(), offset),
                bytes.split_off(..len).expect("the runs add up"),
            );
        }
    }

    /// Whether a reader counts as lost, but may still be reading this very copy.
    #[inline]
    fn is_closed(&self) -> bool {
        let own = self.thread.node();
        self.thread.reach(own).is_err() && self.ring.readers.iter().any(|reader| reader.node == own)
    }

    fn end_of(&self, message: &[u8]) -> u64 {
        self.appended.get() + room_for(message) as u64
    }

    fn last_head_push(&self) -> Option<WorkId> {
        self.head_pushes.borrow().last().copied()
    }
}

impl RingReader {
    /// The next message, if one has arrived. The writer reuses its room after [`acknowledge`](Self::acknowledge).
    pub fn receive(&mut self) -> Option<&[u8]> {
        if self.taken == self.unread.len() {
            self.copy_out()?;
        }
        let message = self
            .ring
            .headers
            .message(&self.unread[self.taken..])
            .expect("messages are copied whole");
        self.taken += room_for(message);
        Some(message)
    }

    /// Tells the writer that all messages received so far have been dealt with.
    pub fn acknowledge(&self) {
        let (thread, writer) = (&self.thread, self.ring.head.owner());
        let received = self.received();
        if self.tail.load(thread) != received {
            self.tail.store(thread, received);
            if writer.node != thread.node() {
                self.tail.push(thread, writer.node);
            }
            thread.wake(writer);
        }
    }

    /// Waits until there is a message to receive. Fails once the writer is lost and none is left.
    pub async fn readable(&self) -> Result<(), Unreachable> {
        let (head, thread) = (&self.ring.head, &self.thread);
        head.reached(thread, self.received() + 1).await?;
        while self.verifies() && self.verified.get() == self.received() {
            // Liveness first: what the writer sent before it was lost must still be delivered.
            let reachable = thread.reach(head.owner().node);
            if self.verify() == self.received() {
                reachable?;
                thread.yield_now().await;
            }
        }
        Ok(())
    }

    fn received(&self) -> u64 {
        self.copied - (self.unread.len() - self.taken) as u64
    }

    #[inline]
    fn verifies(&self) -> bool {
        self.ring.headers.have_checksums() && !self.thread.has_bug(Bug::RingHeadTrusted)
    }

    /// Gives how far the stream has arrived whole. It then stays as it is until it is acknowledged.
    fn verify(&self) -> u64 {
        let from = self.verified.get();
        if let Some(stream) = self.read(from, self.ring.head.load(&self.thread)) {
            self.verified.set(self.ring.headers.end_of_whole(from, &stream));
        }
        self.verified.get()
    }

    fn copy_out(&mut self) -> Option<()> {
        let end = if self.verifies() { self.verify() } else { self.ring.head.load(&self.thread) };
        (self.unread, self.taken, self.copied) = (self.read(self.copied, end)?, 0, end);
        Some(())
    }

    /// A private copy of a part of the stream, unless that is empty.
    #[inline]
    fn read(&self, from: u64, to: u64) -> Option<Buffer> {
        let (ring, thread) = (&self.ring, &self.thread);
        let mut runs = ring
            .runs(from, to)
            .map(|(offset, len)| thread.read(ring.at(thread.node(), offset), len));
        let mut stream = runs.next()?;
        if let Some(wrapped) = runs.next() {
            stream.extend_from_slice(&wrapped);
        }
        Some(stream)
    }
}
