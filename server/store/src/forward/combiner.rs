//! The primary's side: committing the writes of one turn together.
//!
//! The jobs that have come in a turn are grouped by key, and each key is locked, read and committed
//! once. Keys with the same nodes form a batch, which has one redo record and one fence for each
//! backup. Any number of batches may be under way, so a stalled node holds up only its own.
//!
//! The jobs of a key whose lock is not free gather while one task waits for that lock. It then runs
//! all of them in one commit, while the next ones gather.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry as MapEntry;
use std::rc::Rc;
use std::time::Duration;

use bumpalo::Bump;
use futures_util::future::join_all;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry as TableEntry;
use loco_core::Window;
use tokio::sync::Notify;

use super::job::{self, Executor, Job, MAX_FORWARDED_BYTES, Responder};
use crate::commit::Allocator;
use crate::error::Error;
use crate::fault::Fault;
use crate::layout::KeyHash;
use crate::layout::forwarded::Frame;
use crate::layout::slot::Load;
use crate::maintenance::{Evictor, retry_with_room};
use crate::operation::{Change, Context, Deadline, Entry, Key};
use crate::read::{self, Reader};
use crate::write::{Locks, Writer, write_each, write_one};

/// The most jobs that are looked up together. Their slots should stay in the cache until they run.
const TURN_JOBS: usize = 512;

pub(crate) struct Combiner {
    context: Rc<Context>,
    reader: Reader,
    locks: Rc<Locks>,
    writer: Rc<Writer>,
    allocator: Rc<Allocator>,
    evictor: Rc<Evictor>,
    executor: OnceCell<Box<dyn Executor>>,
    arrived: RefCell<Vec<Job>>,
    has_arrivals: Notify,
    /// Each entry has a task that waits for its lock.
    waiting: RefCell<BTreeMap<KeyHash, Vec<Job>>>,
}

/// The jobs of one turn.
struct Turn<'a> {
    jobs: &'a [Job],
    /// For each job, the next of its key.
    next: Vec<Option<u16>>,
    groups: Vec<Group>,
    /// By group.
    keys: Vec<Key<'a>>,
}

/// The jobs of one key.
struct Group {
    first: u16,
    last: u16,
    load: Load,
}

impl Combiner {
    pub fn new(
        context: Rc<Context>,
        reader: Reader,
        locks: Rc<Locks>,
        writer: Rc<Writer>,
        allocator: Rc<Allocator>,
        evictor: Rc<Evictor>,
    ) -> Self {
        Self {
            context,
            reader,
            locks,
            writer,
            allocator,
            evictor,
            executor: OnceCell::new(),
            arrived: RefCell::default(),
            has_arrivals: Notify::new(),
            waiting: RefCell::default(),
        }
    }

    pub(super) fn start(self: &Rc<Self>, executor: Box<dyn Executor>) {
        assert!(self.executor.set(executor).is_ok(), "a worker has one executor");
        let combiner = self.clone();
        self.context.thread().spawn(async move {
            loop {
                combiner.has_arrivals.notified().await;
                let mut jobs = combiner.arrived.take();
                while !jobs.is_empty() {
                    let turn = jobs.split_off(jobs.len().saturating_sub(TURN_JOBS));
                    combiner.context.thread().spawn(combiner.clone().run_turn(turn));
                }
            }
        });
    }

    /// Takes the request with this number on the link of `responder`. Its time counts from `now`.
    pub(super) fn accept(
        &self,
        request: Frame,
        number: u64,
        now: Duration,
        responder: Rc<dyn Responder>,
    ) {
        let jobs = &mut *self.arrived.borrow_mut();
        if jobs.is_empty() {
            self.has_arrivals.notify_one();
        }
        Job::accept(request, number, now, responder, jobs);
    }

    /// Declines the jobs that wait for locks. A lost node may hold those until the epoch has ended.
    pub fn decline_waiting(&self) {
        let waiting = &mut *self.waiting.borrow_mut();
        waiting.values_mut().flat_map(std::mem::take).for_each(|job| job.decline());
    }

    async fn run_turn(self: Rc<Self>, jobs: Vec<Job>) {
        let mut turn = Turn::new(&self.context, &jobs);
        read::prefetch(&self.reader, &mut turn.keys);
        turn.keys.iter().for_each(|key| self.writer.prefetch(key));
        let batches = self.form_batches(&turn);
        join_all(batches.into_iter().map(|batch| self.run_batch(&turn, batch))).await;
    }

    /// New keys, which need every node anyway, are batched apart from the others, which are batched
    /// by their nodes.
    fn form_batches(self: &Rc<Self>, turn: &Turn<'_>) -> Vec<Vec<usize>> {
        let mut lanes: Vec<(_, Vec<usize>, usize)> = Vec::new();
        for (group, key) in turn.keys.iter().enumerate() {
            let is_loaded = turn.groups[group].load == Load::Value;
            if key.check().is_err() || (is_loaded && key.longest_slot() > MAX_FORWARDED_BYTES) {
                turn.jobs_of(group).for_each(Job::decline);
                continue;
            } else if self.locks.is_contended(key) {
                turn.jobs_of(group).for_each(|job| self.wait_for_lock(job.detach()));
                continue;
            }
            let name = (key.size_hint() > 0).then(|| key.route.nodes_word());
            let (_, groups, longest) = match lanes.iter().position(|lane| lane.0 == name) {
                Some(lane) => &mut lanes[lane],
                None => lanes.push_mut((name, Vec::with_capacity(turn.keys.len()), 0)),
            };
            groups.push(group);
            *longest = key.size_hint().min(MAX_FORWARDED_BYTES).max(*longest);
        }
        let batches = lanes.iter().flat_map(|(_, groups, longest)| {
            groups.chunks(self.writer.committer().overwrites_a_record(*longest).min(Window::SIZE))
        });
        batches.map(<[usize]>::to_vec).collect()
    }

    async fn run_batch(self: &Rc<Self>, turn: &Turn<'_>, mut groups: Vec<usize>) {
        let (context, scratch) = (&self.context, Bump::new());
        while !groups.is_empty() {
            let keys: Vec<_> =
                groups.iter().map(|&group| (&turn.keys[group], turn.groups[group].load)).collect();
            let jobs = groups.iter().flat_map(|&group| turn.jobs_of(group));
            let expires_at = jobs.map(Job::expires_at).min().expect("a group has a job");
            let (deadline, mut done) = (Deadline::at(context.clone(), expires_at), 0);
            let mut attempt = async || {
                let mut now = None;
                done = 0;
                write_each(&self.writer, &deadline, &keys, &mut done, |place, entry| {
                    let read = (*now.get_or_insert_with(|| context.thread().now()), keys[place].1);
                    let jobs = turn.jobs_of(groups[place]);
                    job::execute(self.executor(), jobs, read, &scratch, entry);
                })
                .await
            };
            let mut outcome = attempt().await;
            if outcome.is_err_and(Error::lacks_room) {
                let (allocator, evictor) = (&self.allocator, &self.evictor);
                let retrying =
                    retry_with_room(context, allocator, evictor, &deadline, outcome, attempt);
                outcome = Box::pin(retrying).await;
            }
            groups = self.settle_batch(turn, &groups, done, outcome);
        }
    }

    /// Gives the groups that the batch has left, and that should form another.
    fn settle_batch(
        self: &Rc<Self>,
        turn: &Turn<'_>,
        groups: &[usize],
        done: u128,
        outcome: Result<(), Error>,
    ) -> Vec<usize> {
        let mut left = Vec::new();
        for (place, &group) in groups.iter().enumerate() {
            let jobs = turn.jobs_of(group);
            if done >> place & 1 == 1 {
                let is_contended = turn.groups[group].first != turn.groups[group].last;
                let unsettled = jobs.filter(|job| !job.settle(outcome, is_contended));
                unsettled.for_each(|job| self.wait_for_lock(job.detach()));
            } else if outcome.is_err() {
                jobs.for_each(Job::decline);
            } else if done == 0 || self.locks.is_contended(&turn.keys[group]) {
                jobs.for_each(|job| self.wait_for_lock(job.detach()));
            } else {
                left.push(group);
            }
        }
        left
    }

    fn wait_for_lock(self: &Rc<Self>, job: Job) {
        if self.context.may_commit().is_err() {
            return job.decline();
        }
        match self.waiting.borrow_mut().entry(job.write.hash) {
            MapEntry::Occupied(entry) => entry.into_mut().push(job),
            MapEntry::Vacant(entry) => {
                self.context.thread().spawn(self.clone().run_waiting(*entry.key()));
                entry.insert(vec![job]);
            }
        }
    }

    /// Commits the jobs that wait under one hash, until none is left.
    async fn run_waiting(self: Rc<Self>, hash: KeyHash) {
        while let Some((oldest, load)) = self.oldest_waiting(hash) {
            let (key, taken, scratch) = (oldest.key(&self.context), OnceCell::new(), Bump::new());
            let deadline = Deadline::at(self.context.clone(), oldest.expires_at());
            let outcome = write_one(&self.writer, &deadline, &key, load, |entry| {
                let jobs = taken.get_or_init(|| self.take_waiting(&key));
                // A job that has just come must not be left in doubt because another has waited long.
                let latest = jobs.iter().map(Job::expires_at).max().unwrap_or_default();
                deadline.postpone(latest.saturating_sub(oldest.expires_at()));
                let read = (self.context.thread().now(), load);
                job::execute(self.executor(), jobs.iter(), read, &scratch, entry);
            })
            .await;
            match (taken.into_inner(), outcome) {
                (Some(jobs), _) => {
                    let unsettled = jobs.into_iter().filter(|job| !job.settle(outcome, true));
                    unsettled.for_each(|job| self.wait_for_lock(job));
                }
                (None, Err(Error::TimedOut)) => {}
                (None, _) => self.take_waiting(&key).iter().for_each(Job::decline),
            }
        }
    }

    /// Declines the jobs whose time is up. Gives the one that has least left, and what the jobs need
    /// to load. If there is none, the entry goes, and its task must end.
    fn oldest_waiting(&self, hash: KeyHash) -> Option<(Job, Load)> {
        let (waiting, now) = (&mut *self.waiting.borrow_mut(), self.context.thread().now());
        let jobs = waiting.get_mut(&hash).expect("the task has an entry");
        jobs.extract_if(.., |job| now >= job.expires_at()).for_each(|job| job.decline());
        let oldest = jobs.iter().min_by_key(|job| job.expires_at()).map(Job::detach);
        let load = jobs.iter().map(|job| job.write.load).max();
        if jobs.is_empty() {
            waiting.remove(&hash);
        }
        oldest.zip(load)
    }

    fn take_waiting(&self, key: &Key<'_>) -> Vec<Job> {
        let waiting = &mut *self.waiting.borrow_mut();
        let jobs = waiting.get_mut(&key.hash).expect("the task has an entry");
        jobs.extract_if(.., |job| job.key_bytes() == key.bytes).collect()
    }

    #[inline]
    fn executor(&self) -> &dyn Executor {
        if self.context.has(Fault::CombinesFromStored) {
            return self;
        }
        &**self.executor.get().expect("it has started")
    }
}

/// A planted bug: each job sees the stored value, and not what the job before it has left.
impl Executor for Combiner {
    fn execute<'a>(
        &self,
        command: &'a [u8],
        scratch: &'a Bump,
        entry: &mut Entry<'a>,
        replies: &mut Vec<u8>,
    ) -> bool {
        entry.change = Change::None;
        self.executor.get().expect("it has started").execute(command, scratch, entry, replies)
    }
}

impl<'a> Turn<'a> {
    fn new(context: &Context, jobs: &'a [Job]) -> Self {
        let (mut groups, mut keys) =
            (Vec::<Group>::with_capacity(jobs.len()), Vec::<Key<'_>>::new());
        let (mut next, mut by_key) = (vec![None; jobs.len()], HashTable::with_capacity(jobs.len()));
        keys.reserve(jobs.len());
        for (job, place) in jobs.iter().zip(0..) {
            let is_its_key = |&group: &usize| {
                keys[group].hash == job.write.hash && keys[group].bytes == job.key_bytes()
            };
            let hash_of = |&group: &usize| keys[group].hash.mixed();
            match by_key.entry(job.write.hash.mixed(), is_its_key, hash_of) {
                TableEntry::Occupied(entry) => {
                    let group = &mut groups[*entry.get()];
                    next[usize::from(group.last)] = Some(place);
                    (group.last, group.load) = (place, group.load.max(job.write.load));
                }
                TableEntry::Vacant(entry) => {
                    entry.insert(groups.len());
                    groups.push(Group { first: place, last: place, load: job.write.load });
                    keys.push(job.key(context));
                }
            }
        }
        Self { jobs, next, groups, keys }
    }

    #[inline]
    fn jobs_of(&self, group: usize) -> impl Iterator<Item = &'a Job> + Clone {
        let after = |&place: &u16| self.next[usize::from(place)];
        let places = std::iter::successors(Some(self.groups[group].first), after);
        places.map(|place| &self.jobs[usize::from(place)])
    }
}
