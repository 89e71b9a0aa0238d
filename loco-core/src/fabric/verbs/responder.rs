//! The far ends of all threads' queue pairs, and the thread that turns their wakes into doorbells.
//!
//! Puts, gets and atomics need no CPU at this end. A wake is a write with immediate data, which
//! names the thread and uses up one posted receive. [`credits`] keeps those from running out.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::thread::{Builder, JoinHandle};
use std::time::Instant;

use ibverbs_sys as ffi;
use rustix::event::{PollFd, PollFlags, poll};

use super::credits::{self, Backoff, RECEIVES, ResponderCredits, Wake};
use super::queue_pair::QueuePair;
use super::sys::{Completions, Registration};
use crate::fabric::doorbell::Doorbells;
use crate::ids::{NodeId, Participant};

/// Ends the thread, and with it all remote access, when it is dropped.
pub(super) struct Responder {
    running: Option<(io::PipeWriter, JoinHandle<()>)>,
}

impl Drop for Responder {
    fn drop(&mut self) {
        let (stop, thread) = self.running.take().expect("it is dropped once");
        drop(stop);
        // The thread owns the queue pairs, and peers reach our memory until those are destroyed.
        thread.join().expect("the responder does not panic");
    }
}

/// What the thread works with.
struct ResponderThread {
    node: NodeId,
    /// Each one's place is the id of its work requests.
    ends: Vec<FarEnd>,
    completions: Arc<Completions>,
    credits: Arc<Registration>,
    doorbells: Arc<Doorbells>,
    backoff: Backoff,
}

struct FarEnd {
    sender: Participant,
    pair: QueuePair,
    returning: ResponderCredits,
}

impl Responder {
    /// `pairs` names the thread at the other end of each.
    pub fn start(
        node: NodeId,
        pairs: Vec<(Participant, QueuePair)>,
        completions: Arc<Completions>,
        credits: Arc<Registration>,
        doorbells: Arc<Doorbells>,
    ) -> io::Result<Self> {
        for ((_, pair), id) in pairs.iter().zip(0..) {
            (0..RECEIVES).try_for_each(|_| pair.post_receive(id))?;
        }
        let end = |(sender, pair)| FarEnd { sender, pair, returning: ResponderCredits::default() };
        let ends = pairs.into_iter().map(end).collect();
        let state = ResponderThread {
            node,
            ends,
            completions,
            credits,
            doorbells,
            backoff: Backoff::default(),
        };
        let (stopped, stop) = io::pipe()?;
        let thread = Builder::new()
            .name("loco-doorbell".into())
            .spawn(move || state.run(&stopped.into()))?;
        Ok(Self { running: Some((stop, thread)) })
    }
}

impl ResponderThread {
    fn run(mut self, stopped: &OwnedFd) {
        loop {
            self.completions.request_event();
            // A wake that came before the request raises no event.
            while self.take_turn() {}
            let file = self.completions.file();
            let mut files =
                [PollFd::new(&file, PollFlags::IN), PollFd::new(stopped, PollFlags::IN)];
            let timeout =
                self.backoff.time_left(Instant::now()).and_then(|left| left.try_into().ok());
            if poll(&mut files, timeout.as_ref()).is_ok() && !files[1].revents().is_empty() {
                return;
            }
            self.completions.take_event();
        }
    }

    /// Gives whether there were any completions.
    fn take_turn(&mut self) -> bool {
        let mut polled = [ffi::ibv_wc::default(); 32];
        let completions = self.completions.poll(&mut polled);
        // A queue pair that has failed fails at the sender too, which reports it.
        for completion in completions.iter().filter(|completion| completion.is_valid()) {
            if let Err(error) = self.handle(completion) {
                tracing::warn!("cannot make room for more wakes: {error}");
            }
        }
        if self.backoff.take_due(Instant::now()) {
            self.doorbells.ring_all();
        }
        !completions.is_empty()
    }

    fn handle(&mut self, completion: &ffi::ibv_wc) -> io::Result<()> {
        let id = completion.wr_id();
        let FarEnd { sender, pair, returning } = &mut self.ends[id as usize];
        if completion.opcode() == ffi::ibv_wc_opcode::IBV_WC_RDMA_WRITE {
            returning.note_completion();
        } else {
            let wake = Wake::decode(completion.imm_data);
            self.doorbells.ring(wake.thread);
            if wake.took_last_credit {
                self.backoff.restart(Instant::now());
            }
            pair.post_receive(id)?;
            returning.note_repost();
        }
        let Some(count) = returning.take_due() else { return Ok(()) };
        let local = credits::returned_to(sender.node, sender.thread);
        self.credits.memory.word(local).store(count, Release);
        pair.return_credits(
            &self.credits,
            local,
            credits::returned_by(self.node, sender.thread),
            id,
        )
    }
}
