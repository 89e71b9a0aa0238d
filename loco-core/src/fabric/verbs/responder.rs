//! The far ends of all threads' queue pairs, and the thread that turns their wakes into doorbells.
//!
//! Puts, gets and atomics need no CPU at this end. A wake is a write with immediate data, which
//! names the thread and uses up one posted receive.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

use ibverbs_sys as ffi;
use rustix::event::{PollFd, PollFlags, poll};

use super::queue_pair::QueuePair;
use super::sys::Completions;
use crate::ThreadId;
use crate::fabric::Doorbells;

/// How many wakes a queue can send before this end has dealt with any.
pub(super) const RECEIVES: usize = 64;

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

impl Responder {
    pub fn start(
        pairs: Vec<QueuePair>,
        completions: Arc<Completions>,
        doorbells: Arc<Doorbells>,
    ) -> io::Result<Self> {
        for (pair, id) in pairs.iter().zip(0..) {
            (0..RECEIVES).try_for_each(|_| pair.post_receive(id))?;
        }
        let (stopped, stop) = io::pipe()?;
        let thread = Builder::new()
            .name("loco-doorbell".into())
            .spawn(move || relay_wakes(&pairs, &completions, &doorbells, &stopped.into()))?;
        Ok(Self { running: Some((stop, thread)) })
    }
}

fn relay_wakes(
    pairs: &[QueuePair],
    completions: &Completions,
    doorbells: &Doorbells,
    stopped: &OwnedFd,
) {
    let mut polled = [ffi::ibv_wc::default(); 32];
    loop {
        completions.request_event();
        // A wake that came before the request raises no event.
        while let wakes @ [_, ..] = completions.poll(&mut polled) {
            // A queue pair that has failed fails at the sender too, which reports it.
            for wake in wakes.iter().filter(|wake| wake.is_valid()) {
                doorbells.ring(ThreadId(u32::from_be(wake.imm_data) as u8));
                if let Err(error) = pairs[wake.wr_id() as usize].post_receive(wake.wr_id()) {
                    tracing::warn!("cannot post a receive: {error}");
                }
            }
        }
        let file = completions.file();
        let mut files = [PollFd::new(&file, PollFlags::IN), PollFd::new(stopped, PollFlags::IN)];
        if poll(&mut files, None).is_ok() && !files[1].revents().is_empty() {
            return;
        }
        completions.take_event();
    }
}
