//! The primary's side: committing many forwarded writes together.
//!
//! Jobs queue by their keys' backups. A *turn* takes what a queue holds, and locks, reads and commits
//! each key once. Its overwrites share one redo record and one fence, and the next turn starts when
//! they are committed. So the busier a node is, the larger its commits, a hot key never waits for its
//! own lock, and a stalled backup holds up only its own keys. Inserts, deletes and moves need every
//! node's index log. They form batches of their own, for which no turn waits.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use bumpalo::Bump;
use futures_util::future::{join, join_all};
use loco_core::Window;

use super::job::{Executor, Job, MAX_FORWARDED_BYTES, Responder, Runner};
use super::overdue::Overdue;
use super::turn::{MAX_JOBS, Turn};
use super::waiters::Waiters;
use crate::commit::Allocator;
use crate::error::Error;
use crate::layout::forwarded::Frame;
use crate::layout::slot::Load;
use crate::maintenance::{Evictor, retry_with_room};
use crate::operation::{Context, Deadline, Entry};
use crate::read::{self, Reader};
use crate::write::{Offered, Overwrites, Writer, write_each};

pub(crate) struct Combiner {
    context: Rc<Context>,
    reader: Reader,
    writer: Rc<Writer>,
    allocator: Rc<Allocator>,
    evictor: Rc<Evictor>,
    runner: Rc<Runner>,
    waiters: Rc<Waiters>,
    overdue: Rc<Overdue>,
    queues: RefCell<Vec<Queue>>,
}

struct Queue {
    nodes_word: u32,
    jobs: Vec<Job>,
    /// Whether a turn is under way or about to start, and will start the next.
    is_busy: bool,
}

/// A turn's groups, by what is to become of them.
#[derive(Default)]
struct Sorted {
    decided: Vec<usize>,
    unusual: Vec<usize>,
}

impl Combiner {
    pub fn new(
        context: Rc<Context>,
        reader: Reader,
        writer: Rc<Writer>,
        allocator: Rc<Allocator>,
        evictor: Rc<Evictor>,
    ) -> Self {
        let runner = Rc::new(Runner::new(context.clone()));
        let waiters = Rc::new(Waiters::new(context.clone(), writer.clone(), runner.clone()));
        Self {
            overdue: Rc::new(Overdue::new(context.clone())),
            context,
            reader,
            writer,
            allocator,
            evictor,
            runner,
            waiters,
            queues: RefCell::default(),
        }
    }

    pub(super) fn start(&self, executor: Box<dyn Executor>) {
        self.runner.start(executor);
    }

    /// Takes the request with this number on the link of `responder`. Its time counts from `now`.
    pub(super) fn accept(
        self: &Rc<Self>,
        request: Frame,
        number: u64,
        now: Duration,
        responder: Weak<dyn Responder>,
    ) {
        let (queues, map) = (&mut *self.queues.borrow_mut(), &self.context.node().map);
        let accepted = Job::accept(request, number, now, responder, |job| {
            let nodes_word = map.route(job.write.hash.partition()).nodes_word();
            let place = queues.iter().position(|queue| queue.nodes_word == nodes_word);
            let place = place.unwrap_or_else(|| {
                queues.push(Queue { nodes_word, jobs: Vec::new(), is_busy: false });
                queues.len() - 1
            });
            queues[place].jobs.push(job);
            if !std::mem::replace(&mut queues[place].is_busy, true) {
                self.spawn_turn(place);
            }
        });
        self.overdue.watch(accepted);
    }

    /// Declines the jobs that wait for locks, since the epoch is ending.
    pub(super) fn decline_waiting(&self) {
        self.waiters.decline_all();
    }

    /// It starts once the thread's other tasks have had their turn, and so brought their jobs.
    fn spawn_turn(self: &Rc<Self>, queue: usize) {
        self.context.thread().spawn(self.clone().run_turn(queue));
    }

    async fn run_turn(self: Rc<Self>, queue: usize) {
        let jobs: Vec<_> = {
            let queued = &mut self.queues.borrow_mut()[queue].jobs;
            queued.drain(..queued.len().min(MAX_JOBS)).collect()
        };
        let mut turn = Turn::new(&self.context, &jobs);
        read::prefetch(&self.reader, &mut turn.keys, |key, prefetcher| {
            self.writer.prefetch(key, prefetcher)
        });
        let mut overwrites = Overwrites::begin(&self.writer, turn.keys[0].route);
        let Sorted { decided, unusual } = self.offer(&turn, overwrites.as_mut(), queue);
        let overwriting = async {
            // A job that has just come must not be left in doubt because another has waited long.
            let expires_at = jobs.iter().map(Job::expires_at).max().expect("a turn has a job");
            let deadline = Deadline::at(self.context.clone(), expires_at);
            let outcome = match overwrites {
                Some(overwrites) => overwrites.commit(&self.writer, &deadline).await,
                None => None,
            };
            self.end_turn(queue);
            match outcome {
                Some(outcome) => {
                    decided.into_iter().for_each(|group| self.settle(&turn, group, outcome))
                }
                None => self.run_batches(&turn, decided).await,
            }
        };
        // The commit comes first, since it has locks and has not let the thread go yet.
        join(overwriting, self.run_batches(&turn, unusual)).await;
    }

    fn end_turn(self: &Rc<Self>, queue: usize) {
        let Queue { jobs, is_busy, .. } = &mut self.queues.borrow_mut()[queue];
        *is_busy = !jobs.is_empty();
        if *is_busy {
            self.spawn_turn(queue);
        } else {
            jobs.shrink_to(MAX_JOBS);
        }
    }

    /// Offers each group to `overwrites`, and passes on those that must wait.
    fn offer(
        &self,
        turn: &Turn<'_>,
        mut overwrites: Option<&mut Overwrites>,
        queue: usize,
    ) -> Sorted {
        let (scratch, now) = (Bump::new(), self.context.thread().now());
        let (mut sorted, mut entry) = (Sorted::default(), Entry::default());
        sorted.decided.reserve_exact(turn.keys.len());
        for (group, key) in turn.keys.iter().enumerate() {
            let (jobs, load) = (|| turn.jobs_of(group), turn.load(group));
            if key.check().is_err()
                || self.context.node().gate.lacks_index()
                || (load == Load::Value && key.size_hint() > MAX_FORWARDED_BYTES)
            {
                jobs().for_each(Job::decline);
                continue;
            }
            let offered = overwrites.as_mut().map_or(Offered::Unusual, |overwrites| {
                overwrites.offer(&self.writer, key, load, &mut entry, |entry| {
                    self.runner.run(jobs(), now, load, &scratch, entry)
                })
            });
            match offered {
                Offered::Decided => sorted.decided.push(group),
                Offered::NoRoom => {
                    self.queues.borrow_mut()[queue].jobs.extend(jobs().map(Job::detach))
                }
                Offered::Unusual if !self.writer.is_contended(key) => sorted.unusual.push(group),
                Offered::Unusual | Offered::Locked => jobs().for_each(|job| self.waiters.add(job)),
            }
        }
        sorted
    }

    async fn run_batches(&self, turn: &Turn<'_>, mut groups: Vec<usize>) {
        if groups.is_empty() {
            return;
        }
        let size = |&group: &usize| turn.keys[group].size_hint().min(MAX_FORWARDED_BYTES);
        let longest = groups.iter().map(size).max().unwrap_or(0);
        let most = self.writer.committer().overwrites_a_record(longest).min(Window::SIZE);
        // Apart, or the inserts would be decided only to be left for a second batch.
        let inserts: Vec<_> = groups.extract_if(.., |group| size(group) == 0).collect();
        let batches = groups.chunks(most).chain(inserts.chunks(Window::SIZE));
        join_all(batches.map(|batch| self.run_batch(turn, batch.to_vec()))).await;
    }

    async fn run_batch(&self, turn: &Turn<'_>, mut groups: Vec<usize>) {
        let (context, scratch) = (&self.context, Bump::new());
        while !groups.is_empty() {
            let keys: Vec<_> =
                groups.iter().map(|&group| (&turn.keys[group], turn.load(group))).collect();
            let jobs = groups.iter().flat_map(|&group| turn.jobs_of(group));
            let (soonest, latest) = jobs
                .map(Job::expires_at)
                .fold((Duration::MAX, Duration::ZERO), |(soonest, latest), time| {
                    (soonest.min(time), latest.max(time))
                });
            // Until the jobs run, the batch can be declined in time for the oldest. Its commit cannot.
            let (deadline, mut done) = (Deadline::at(context.clone(), soonest), 0);
            let mut attempt = async || {
                let mut now = None;
                done = 0;
                write_each(&self.writer, &deadline, &keys, &mut done, |place, entry| {
                    let now = *now.get_or_insert_with(|| {
                        deadline.postpone(latest.saturating_sub(deadline.expires_at()));
                        context.thread().now()
                    });
                    self.runner.run(
                        turn.jobs_of(groups[place]),
                        now,
                        keys[place].1,
                        &scratch,
                        entry,
                    );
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
        &self,
        turn: &Turn<'_>,
        groups: &[usize],
        done: u128,
        outcome: Result<(), Error>,
    ) -> Vec<usize> {
        let mut left = Vec::new();
        for (place, &group) in groups.iter().enumerate() {
            if done >> place & 1 == 1 {
                self.settle(turn, group, outcome);
            } else if outcome.is_err() {
                turn.jobs_of(group).for_each(Job::decline);
            } else if done == 0 || self.writer.is_contended(&turn.keys[group]) {
                turn.jobs_of(group).for_each(|job| self.waiters.add(job));
            } else {
                left.push(group);
            }
        }
        left
    }

    #[inline]
    fn settle(&self, turn: &Turn<'_>, group: usize, outcome: Result<(), Error>) {
        let unsettled =
            turn.jobs_of(group).filter(|job| !job.settle(outcome, turn.has_several(group)));
        unsettled.for_each(|job| self.waiters.add(job));
    }
}
