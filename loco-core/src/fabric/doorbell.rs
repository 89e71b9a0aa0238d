//! Doorbells: how a thread that sleeps learns of a one-sided write.
//!
//! The sleeping thread sets its flag, fences, and checks once more what it waits for. The writer
//! writes, fences, and checks the flag. The two fences ensure that one of them sees the other,
//! and a thread that is awake costs its writers no system call.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

use rustix::event::{EventfdFlags, eventfd};

use crate::ids::ThreadId;
use crate::memory::{Memory, sleep_flag};

/// One node's memory, and a doorbell for each of its threads.
#[derive(Debug)]
pub(crate) struct Doorbells {
    pub memory: Arc<Memory>,
    files: Vec<OwnedFd>,
}

impl Doorbells {
    pub fn new(memory: Memory, threads: usize) -> io::Result<Arc<Self>> {
        let open = |_| eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        Ok(Self::from_files(memory, (0..threads).map(open).collect::<Result<_, _>>()?))
    }

    pub fn from_files(memory: Memory, files: Vec<OwnedFd>) -> Arc<Self> {
        Arc::new(Self { memory: Arc::new(memory), files })
    }

    pub fn files(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.files.iter().map(AsFd::as_fd)
    }

    /// Signals each ring as an edge. Nobody reads it, since its count cannot overflow in practice.
    pub fn file(&self, thread: ThreadId) -> BorrowedFd<'_> {
        self.files[thread.index()].as_fd()
    }

    /// Wakes `thread` if it sleeps.
    pub fn ring(&self, thread: ThreadId) {
        let Some(file) = self.files.get(thread.index()) else { return };
        // Without this the load of the flag could pass the write that we are ringing for.
        fence(SeqCst);
        // Only the thread clears its flag. If a writer did, and then died, nobody would wake it.
        if self.memory.word(sleep_flag(thread)).load(Relaxed) != 0 {
            rustix::io::write(file, &1u64.to_ne_bytes()).expect("an eventfd takes a write");
        }
    }

    pub fn ring_all(&self) {
        (0..self.files.len()).for_each(|thread| self.ring(ThreadId(thread as u8)));
    }

    /// Announces that `thread` is about to sleep. It must then check again what it waits for.
    pub fn arm(&self, thread: ThreadId) {
        self.memory.word(sleep_flag(thread)).store(1, Relaxed);
        // Without this the last check could pass the flag, and miss a write that rang no bell.
        fence(SeqCst);
    }

    pub fn disarm(&self, thread: ThreadId) {
        // A writer that still sees the flag only rings once too often.
        self.memory.word(sleep_flag(thread)).store(0, Relaxed);
    }
}
