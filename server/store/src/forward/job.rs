//! A write that a primary has accepted, and running its command.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use bumpalo::Bump;

use crate::error::Error;
use crate::fault::Fault;
use crate::layout::forwarded::{Frame, Status, Write};
use crate::layout::slot::Load;
use crate::operation::{Change, Context, Entry, Key};

/// The longest command that is forwarded, and the longest value that it may read or leave. Beyond
/// that the bytes cost more than the round trips, and only the origin can charge them to a client.
pub const MAX_FORWARDED_BYTES: usize = 16 << 10;
/// The most that the replies to one request come to.
pub const MAX_REPLY_BYTES: usize = 256 << 10;

/// Runs the commands that origins have [forwarded](crate::Worker::forward).
pub trait Executor {
    /// Runs `command` on its key's entry, and appends its reply to `replies`. Gives false to decline
    /// it, which it must do before `replies` grows far past [`MAX_REPLY_BYTES`]. It may be given the
    /// same command again, if the first run was not committed.
    fn execute<'a>(
        &self,
        command: &'a [u8],
        scratch: &'a Bump,
        entry: &mut Entry<'a>,
        replies: &mut Vec<u8>,
    ) -> bool;
}

/// Runs jobs with a worker's executor.
pub(super) struct Runner {
    context: Rc<Context>,
    executor: OnceCell<Box<dyn Executor>>,
}

/// Takes a response to the origin of its request.
pub(super) trait Responder {
    fn respond(&self, response: Frame);
}

/// A request, and its response so far.
pub(super) struct Accepted {
    request: Frame,
    /// No write of it starts after this.
    expires_at: Duration,
    /// `None` once it is sent.
    response: RefCell<Option<Frame>>,
    unsettled: Cell<usize>,
    /// It owns the queue in which the jobs wait.
    responder: Weak<dyn Responder>,
}

/// One write of a request. It must be [settled](Job::settle) once, or its origin is left in doubt.
pub(super) struct Job {
    accepted: Rc<Accepted>,
    place: u16,
    pub write: Write,
    stage: Cell<Stage>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    /// Its reply holds if its key's entry is committed.
    Ran,
    Declined,
}

impl Accepted {
    #[inline]
    pub fn expires_at(&self) -> Duration {
        self.expires_at
    }

    /// Sends the response, unless it has gone. A job that is not settled is in doubt if it has run.
    /// Otherwise it is declined, and never runs.
    #[inline]
    pub fn respond(&self) {
        if let Some((response, responder)) = self.response.take().zip(self.responder.upgrade()) {
            responder.respond(response);
        }
    }
}

impl Job {
    /// Gives `take` the jobs of the request with this number on its link.
    pub fn accept(
        request: Frame,
        number: u64,
        now: Duration,
        responder: Weak<dyn Responder>,
        take: impl FnMut(Self),
    ) -> Weak<Accepted> {
        let accepted = Rc::new(Accepted {
            expires_at: now + request.time(),
            response: RefCell::new(Some(Frame::response(number, request.write_count()))),
            unsettled: Cell::new(request.write_count()),
            request,
            responder,
        });
        let jobs = accepted.request.writes().zip(0..).map(|(write, place)| Self {
            accepted: accepted.clone(),
            place,
            write,
            stage: Cell::new(Stage::Waiting),
        });
        jobs.for_each(take);
        Rc::downgrade(&accepted)
    }

    #[inline]
    pub fn key_bytes(&self) -> &[u8] {
        &self.accepted.request.bytes()[self.write.key()]
    }

    /// Its key, which refuses to load a value that is too long.
    #[inline]
    pub fn key(&self, context: &Context) -> Key<'_> {
        let mut key = context.hashed_key(self.key_bytes(), self.write.hash);
        key.fetch_limit = MAX_FORWARDED_BYTES as u32;
        key
    }

    #[inline]
    pub fn expires_at(&self) -> Duration {
        self.accepted.expires_at
    }

    /// Another handle on a job that has not run, in place of this one.
    pub fn detach(&self) -> Self {
        Self { accepted: self.accepted.clone(), stage: Cell::new(Stage::Waiting), ..*self }
    }

    /// Settles it by the `outcome` of its entry's commit. Gives false, and does nothing, if it has
    /// not run and is to have another turn.
    #[inline]
    #[must_use]
    pub fn settle(&self, outcome: Result<(), Error>, is_contended: bool) -> bool {
        self.settle_as(match (self.stage.get(), outcome) {
            (Stage::Waiting, Ok(())) => return false,
            (Stage::Ran, Ok(())) if is_contended => Status::DoneContended,
            (Stage::Ran, Ok(())) => Status::Done,
            (Stage::Ran, Err(Error::InDoubt)) => Status::InDoubt,
            _ => Status::Declined,
        });
        true
    }

    pub fn decline(&self) {
        self.settle_as(Status::Declined);
    }

    #[inline]
    fn settle_as(&self, status: Status) {
        let Accepted { response, unsettled, .. } = &*self.accepted;
        if let Some(response) = response.borrow_mut().as_mut() {
            response.set_status(self.place.into(), status);
        }
        unsettled.update(|count| count.checked_sub(1).expect("a job is settled once"));
        if unsettled.get() == 0 {
            self.accepted.respond();
        }
    }
}

impl Runner {
    pub fn new(context: Rc<Context>) -> Self {
        Self { context, executor: OnceCell::new() }
    }

    pub fn start(&self, executor: Box<dyn Executor>) {
        assert!(self.executor.set(executor).is_ok(), "a worker has one executor");
    }

    /// Runs the jobs of one key on its entry, which was read under the lock at `now` with `load`.
    #[inline]
    pub fn run<'a>(
        &self,
        jobs: impl Iterator<Item = &'a Job> + Clone,
        now: Duration,
        load: Load,
        scratch: &'a Bump,
        entry: &mut Entry<'a>,
    ) {
        let executor = self.executor.get().expect("jobs come only once it has started");
        let (is_expired, was_absent) =
            (matches!(entry.change, Change::Delete), entry.found.is_none());
        let mut has_run = false;
        for job in jobs.clone() {
            // Were a new key deleted again in the same commit, no WATCH would notice that it was there.
            if job.write.load > load
                || (was_absent && entry.exists())
                || (has_run && entry.has_had_its_turn())
            {
                job.stage.set(Stage::Waiting);
                continue;
            }
            let Accepted { request, response, .. } = &*job.accepted;
            let response = &mut *response.borrow_mut();
            // Its origin may have given it up, and a later write of that client must not come before it.
            let Some(response) = response.as_mut().filter(|_| now < job.expires_at()) else {
                job.stage.set(Stage::Declined);
                continue;
            };
            if self.context.has(Fault::CombinesFromStored) {
                entry.change = Change::None;
            }
            let command = &request.bytes()[job.write.command()];
            let run = |replies: &mut _| executor.execute(command, scratch, entry, replies);
            if !response.push_reply(job.place.into(), run)
                || matches!(&entry.change, Change::Set(value, _) if value.len() > MAX_FORWARDED_BYTES)
            {
                entry.change = if is_expired { Change::Delete } else { Change::None };
                return jobs.for_each(|job| job.stage.set(Stage::Declined));
            }
            job.stage.set(Stage::Ran);
            has_run = true;
        }
    }
}
