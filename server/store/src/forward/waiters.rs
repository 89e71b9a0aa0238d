//! The jobs of keys whose locks were not free.
//!
//! They gather while one task waits for their lock. It then runs all of them in one commit, while
//! the next ones gather.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::rc::Rc;

use bumpalo::Bump;

use super::job::{Job, Runner};
use crate::error::Error;
use crate::layout::KeyHash;
use crate::layout::slot::Load;
use crate::operation::{Context, Deadline, Key};
use crate::write::{Writer, write_one};

pub(super) struct Waiters {
    context: Rc<Context>,
    writer: Rc<Writer>,
    runner: Rc<Runner>,
    /// Each entry has a task that waits for its lock.
    by_hash: RefCell<BTreeMap<KeyHash, Vec<Job>>>,
}

impl Waiters {
    pub fn new(context: Rc<Context>, writer: Rc<Writer>, runner: Rc<Runner>) -> Self {
        Self { context, writer, runner, by_hash: RefCell::default() }
    }

    /// Takes over a job that has not run.
    pub fn add(self: &Rc<Self>, job: &Job) {
        if self.context.may_commit().is_err() {
            return job.decline();
        }
        match self.by_hash.borrow_mut().entry(job.write.hash) {
            Entry::Occupied(entry) => entry.into_mut().push(job.detach()),
            Entry::Vacant(entry) => {
                self.context.thread().spawn(self.clone().run(*entry.key()));
                entry.insert(vec![job.detach()]);
            }
        }
    }

    /// Declines all that wait. A lost node may hold their locks until the epoch has ended.
    pub fn decline_all(&self) {
        let by_hash = &mut *self.by_hash.borrow_mut();
        by_hash.values_mut().flat_map(std::mem::take).for_each(|job| job.decline());
    }

    /// Commits the jobs of one hash, until none is left.
    async fn run(self: Rc<Self>, hash: KeyHash) {
        while let Some((oldest, load)) = self.oldest(hash) {
            let (key, taken, scratch) = (oldest.key(&self.context), OnceCell::new(), Bump::new());
            let deadline = Deadline::at(self.context.clone(), oldest.expires_at());
            let outcome = write_one(&self.writer, &deadline, &key, load, |entry| {
                let jobs = taken.get_or_init(|| self.take(&key));
                // A job that has just come must not be left in doubt because another has waited long.
                let latest = jobs.iter().map(Job::expires_at).max().unwrap_or_default();
                deadline.postpone(latest.saturating_sub(oldest.expires_at()));
                self.runner.run(jobs.iter(), self.context.thread().now(), load, &scratch, entry);
            })
            .await;
            match (taken.get(), outcome) {
                (Some(jobs), _) => jobs
                    .iter()
                    .filter(|job| !job.settle(outcome, true))
                    .for_each(|job| self.add(job)),
                (None, Err(Error::TimedOut)) => {}
                (None, _) => self.take(&key).iter().for_each(Job::decline),
            }
        }
    }

    /// Declines the jobs whose time is up. Gives the one that has least left, and what the jobs need
    /// to load. If there is none, the entry goes, and its task must end.
    fn oldest(&self, hash: KeyHash) -> Option<(Job, Load)> {
        let (by_hash, now) = (&mut *self.by_hash.borrow_mut(), self.context.thread().now());
        let jobs = by_hash.get_mut(&hash).expect("the task has an entry");
        jobs.extract_if(.., |job| now >= job.expires_at()).for_each(|job| job.decline());
        let oldest = jobs.iter().min_by_key(|job| job.expires_at()).map(Job::detach);
        let load = jobs.iter().map(|job| job.write.load).max();
        if jobs.is_empty() {
            by_hash.remove(&hash);
        }
        oldest.zip(load)
    }

    /// The oldest first, since one commit may not take all.
    fn take(&self, key: &Key<'_>) -> Vec<Job> {
        let by_hash = &mut *self.by_hash.borrow_mut();
        let jobs = by_hash.get_mut(&key.hash).expect("the task has an entry");
        let mut taken: Vec<_> = jobs.extract_if(.., |job| job.key_bytes() == key.bytes).collect();
        taken.sort_by_key(Job::expires_at);
        taken
    }
}
