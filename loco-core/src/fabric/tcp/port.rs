//! One thread's connections.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::sockopt::set_socket_linger;

use super::wire::{self, PIECE_BYTES};
use crate::fabric::doorbell::Doorbells;
use crate::fabric::operation::Operation;
use crate::fabric::traits::{Event, Port};
use crate::ids::NodeId;
use crate::memory::{Memory, WORD};

/// No more is encoded while this much is unsent.
const OUTPUT_BYTES: usize = 2 * PIECE_BYTES;

pub(super) struct TcpPort {
    node: NodeId,
    doorbells: Arc<Doorbells>,
    /// By node. There is none for this one, whose memory is mapped.
    queues: Vec<Option<Queue>>,
    /// The nodes whose queues have operations that are not complete.
    active: Vec<NodeId>,
    input: Vec<u8>,
}

struct Queue {
    stream: TcpStream,
    /// Not yet encoded. The first may have been shortened by the pieces that are.
    waiting: VecDeque<Operation>,
    output: Vec<u8>,
    /// Bytes encoded and bytes sent, ever.
    encoded: u64,
    sent: u64,
    /// Encoded pieces that are not complete.
    pieces: VecDeque<Piece>,
    /// The start of a word whose end has not arrived.
    partial: Vec<u8>,
    completed: u64,
    failure: Option<io::Error>,
}

struct Piece {
    /// Once this many bytes are sent, it is complete or its answer may begin to come.
    end: u64,
    /// Where the rest of its answer goes, and how much that is.
    local: u64,
    awaited: usize,
    /// How many operations end with it. Short ones that follow each other share a piece.
    operations: u64,
}

impl TcpPort {
    pub fn new(node: NodeId, doorbells: Arc<Doorbells>, streams: Vec<Option<TcpStream>>) -> Self {
        let queues = streams.into_iter().map(|stream| stream.map(Queue::new)).collect();
        Self { node, doorbells, queues, active: Vec::new(), input: vec![0; 2 * PIECE_BYTES] }
    }
}

impl Port for TcpPort {
    fn post(&mut self, node: NodeId, operation: Operation) {
        if node == self.node {
            return operation.perform(&self.doorbells.memory, &self.doorbells);
        }
        let queue = self.queues[node.index()]
            .as_mut()
            .expect("a node of the cluster that is still connected");
        if queue.is_idle() {
            self.active.push(node);
        }
        queue.waiting.push_back(operation);
    }

    fn flush(&mut self) -> u64 {
        let send = |node: &NodeId| {
            self.queues[node.index()].as_mut().expect("it is active").send(&self.doorbells.memory)
        };
        self.active.iter().map(send).sum()
    }

    fn is_flush_costly(&self) -> bool {
        true
    }

    fn poll(&mut self, events: &mut Vec<Event>) {
        self.active.retain(|&node| {
            let queue = self.queues[node.index()].as_mut().expect("it is active");
            let before = queue.completed;
            // Room to send more is an event too, for which the thread may have slept.
            if !queue.output.is_empty() {
                queue.send(&self.doorbells.memory);
            }
            queue.receive(&self.doorbells.memory, &mut self.input);
            if queue.completed > before {
                events.push(Event::Completed { node, count: queue.completed });
            }
            events.extend(
                queue.failure.take().map(|error| Event::Broken { node, cause: error.to_string() }),
            );
            !queue.is_idle()
        });
    }

    fn disconnect(&mut self, node: NodeId) {
        self.active.retain(|&other| other != node);
        if let Some(queue) = self.queues[node.index()].take() {
            // Closing then discards what is unsent, which could otherwise land long afterwards.
            let _ = set_socket_linger(&queue.stream, Some(Duration::ZERO));
        }
    }

    fn mapped(&self, node: NodeId) -> Option<Arc<Memory>> {
        (node == self.node).then(|| self.doorbells.memory.clone())
    }

    fn event_files(&self) -> Vec<BorrowedFd<'_>> {
        self.queues.iter().flatten().map(|queue| queue.stream.as_fd()).collect()
    }
}

impl Queue {
    fn new(stream: TcpStream) -> Self {
        let (waiting, output, pieces, partial) = Default::default();
        Self {
            stream,
            waiting,
            output,
            encoded: 0,
            sent: 0,
            pieces,
            partial,
            completed: 0,
            failure: None,
        }
    }

    fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.pieces.is_empty()
    }

    /// Sends what the socket takes, and gives the number of writes.
    fn send(&mut self, memory: &Memory) -> u64 {
        let mut writes = 0;
        loop {
            while self.output.len() < OUTPUT_BYTES && self.encode_piece(memory) {}
            if self.output.is_empty() {
                return writes;
            }
            let outcome = self.stream.write(&self.output);
            let Some(len) = self.check(outcome) else { return writes };
            self.output.drain(..len);
            self.sent += len as u64;
            writes += 1;
        }
    }

    /// Gives false if there is nothing to encode yet.
    fn encode_piece(&mut self, memory: &Memory) -> bool {
        let Some(operation) = self.waiting.front_mut() else { return false };
        let before = self.output.len();
        let (local, awaited, ends_operation) = match operation {
            Operation::Put { local, remote, len } => {
                let piece = PIECE_BYTES.min(*len as usize);
                memory.read(*local, wire::push_put(&mut self.output, *remote, piece));
                (0, 0, shorten(local, remote, len, piece))
            }
            Operation::Get { local, remote, len } => {
                let piece = PIECE_BYTES.min(*len as usize);
                wire::push_get(&mut self.output, *remote, piece);
                (*local, piece, shorten(local, remote, len, piece))
            }
            Operation::Atomic { local, remote, atomic } => {
                wire::push_atomic(&mut self.output, *remote, *atomic);
                (*local, WORD, true)
            }
            // The peer keeps order. But a later put must not read its source before a get has written it.
            Operation::RemoteFence if self.pieces.iter().any(|piece| piece.awaited > 0) => {
                return false;
            }
            Operation::RemoteFence => (0, 0, true),
            Operation::Wake(thread) => {
                wire::push_wake(&mut self.output, *thread);
                (0, 0, true)
            }
        };
        self.encoded += (self.output.len() - before) as u64;
        let (end, operations) = (self.encoded, u64::from(ends_operation));
        // A put is complete once it is sent, and must not wait for the answer to a get after it.
        let continues = |last: &&mut Piece| match (last.awaited, awaited) {
            (0, 0) => true,
            (0, _) | (_, 0) => false,
            _ => last.local + last.awaited as u64 == local,
        };
        match self
            .pieces
            .back_mut()
            .filter(|last| last.end > self.sent && end - self.sent <= PIECE_BYTES as u64)
            .filter(continues)
        {
            Some(last) => {
                last.end = if awaited == 0 { end } else { last.end };
                last.awaited += awaited;
                last.operations += operations;
            }
            None => self.pieces.push_back(Piece { end, local, awaited, operations }),
        }
        if ends_operation {
            self.waiting.pop_front();
        }
        true
    }

    /// Lands the answers that have come, and counts what is complete.
    fn receive(&mut self, memory: &Memory, input: &mut [u8]) {
        let mut arrived: &[u8] = &[];
        let mut may_read = true;
        while let Some(piece) = self.pieces.front_mut().filter(|piece| piece.end <= self.sent) {
            let len = piece.awaited.min(arrived.len() / WORD * WORD);
            memory.write(piece.local, &arrived[..len]);
            (arrived, piece.local, piece.awaited) =
                (&arrived[len..], piece.local + len as u64, piece.awaited - len);
            if piece.awaited == 0 {
                self.completed += piece.operations;
                self.pieces.pop_front();
                continue;
            }
            self.partial.extend_from_slice(arrived);
            let kept = self.partial.len();
            input[..kept].copy_from_slice(&self.partial);
            // A short read has emptied the socket, and what comes later wakes the thread.
            let outcome = if may_read { self.stream.read(&mut input[kept..]) } else { return };
            let Some(len) = self.check(outcome) else { return };
            self.partial.clear();
            may_read = kept + len == input.len();
            arrived = &input[..kept + len];
        }
        if !arrived.is_empty() {
            self.failure = Some(io::Error::other("it answered what was not asked"));
        }
    }

    /// The length that a read or write moved, if any.
    fn check(&mut self, outcome: io::Result<usize>) -> Option<usize> {
        match outcome {
            Ok(0) => self.failure = Some(io::Error::other("it closed a queue's connection")),
            Ok(len) => return Some(len),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => self.failure = Some(error),
        }
        None
    }
}

/// Takes a piece off the front of a transfer, and gives whether it was the last.
fn shorten(local: &mut u64, remote: &mut u64, len: &mut u32, piece: usize) -> bool {
    *local += piece as u64;
    *remote += piece as u64;
    *len -= piece as u32;
    *len == 0
}
