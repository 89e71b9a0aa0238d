//! A sub-batch: consecutive commands of one client that run at the same time, in
//! [groups](super::groups) that share no key.
//!
//! A group that the end of an epoch has refused is postponed, and runs again in the next.
//!
//! A group whose value has pages runs with the others if those are at hand. Otherwise it is forwarded to
//! them afterwards, or else waits for them. Its commands are suspended meanwhile, in the middle of their
//! replies, so such groups run last and one at a time.
//!
//! A sub-batch reserves memory for what it will fetch before it starts, and each group for its
//! changes before they are committed. A group that gets none is refused whole.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use futures_util::future::{join_all, join4};
use loco_core::Window;
use locokv_commands::{
    EpochGuard, MAX_LOAD_BYTES, Refusal, Request, Reservation, SLACK_BYTES, Session, load_bytes,
    relay_reply,
};
use locokv_store::{
    Answer, Change, Entries, Entry, Error, Forwarded, Key, Load, PAGE_CACHE_BYTES, Worker,
};

use super::groups::{Group, Grouped, LAST, SUB_BATCH_BYTES, form_groups, members};
use super::replies::{Ran, Replies};
use super::write_paths::{take_forwarded, take_write_batches};

/// Once the replies come to this much, the commands that have not run are left for a later sub-batch.
const REPLY_BYTES: usize = 2 * SUB_BATCH_BYTES;

struct SubBatch<'w, 'o, 'a> {
    session: &'w Session,
    worker: &'w Worker,
    grouped: Grouped<'w, 'a>,
    replies: &'w RefCell<Replies<'o>>,
    memory: &'w Memory,
    postponed: RefCell<Vec<Group>>,
    /// Those whose pages were not at hand.
    unfinished: RefCell<Vec<Group>>,
    /// A bit for the first request of each group that its primary has declined.
    declined: Cell<u128>,
    /// The pages that reads have found at hand.
    page_bytes: Cell<usize>,
    /// Whether only one group runs at a time, so that it may wait for pages.
    may_wait: Cell<bool>,
}

struct Memory {
    reservation: Reservation,
    /// By each group's first request: the part that is for its changes. A group may run again.
    changes: Vec<Cell<usize>>,
}

/// Runs as many of `requests` as make a sub-batch, and at least the first. If it has had to wait for
/// another epoch, it leaves no guard.
pub(super) async fn run<'a>(
    session: &Session,
    guard: &mut Option<EpochGuard<'_>>,
    started: Instant,
    requests: &[Request<'a>],
    keys: &mut [Key<'a>],
    output: &mut Vec<u8>,
) -> Ran {
    // A group can take several operations: in a write batch and alone, or with evictions between them.
    let worker = &guard.as_ref().expect("a sub-batch starts under a guard").with_one_deadline();
    let mut next = [LAST; Window::SIZE];
    // A group that sets a key and deletes it again writes nothing, which the client's own WATCH would miss.
    let combines = !session.is_watching();
    let memory = Memory {
        reservation: session.budget().reservation(),
        changes: vec![Cell::new(0); requests.len()],
    };
    let mut admit = |requests| {
        let (groups, count) = form_groups(worker, requests, keys, &mut next, combines);
        let bytes = |group: &Group| {
            let keys = &mut keys[requests[usize::from(group.first)].keys.clone()];
            Key::limit_fetches(keys, SLACK_BYTES);
            // What is refused for its size fetches nothing.
            let load = if is_too_much(keys, group.load) { Load::Presence } else { group.load };
            load_bytes(keys, load, group.writes)
        };
        let bytes = size_of_val(requests) + groups.iter().map(bytes).sum::<usize>();
        memory.reservation.try_resize(bytes).then_some((groups, count))
    };
    // When memory is scarce, small commands that would be refused together run one by one.
    let is_together = requests.len() > 1 && session.budget().available() >= 4 * SUB_BATCH_BYTES;
    let together = is_together.then(|| admit(requests)).flatten();
    let Some((mut groups, count)) = together.or_else(|| admit(&requests[..1])) else {
        session.refuse(session.out_of_memory(), output);
        return Ran::in_order(1, 1);
    };
    let replies = RefCell::new(Replies::new(output, count));
    let grouped = Grouped { requests, keys, next: &next };
    let sub_batch = SubBatch::new(session, worker, grouped, &replies, &memory);
    let (mut reads, mut entry) = (Vec::with_capacity(groups.len()), Entry::default());
    groups.retain(|&group| match group.writes {
        false if grouped.keys_of(group).len() == 1 => {
            reads.push(group);
            false
        }
        writes => !(writes && sub_batch.write_at_once(group, &mut entry)),
    });
    drop(entry);
    let target_of = |group: Group, key: &Key<'_>| {
        group.writes.then(|| worker.forwarding_target(key, group.load))?
    };
    let forwards = take_forwarded(session, grouped, &mut groups, target_of).into_iter().map(
        async |(writes, groups)| sub_batch.run_each(sub_batch.forward(writes, groups).await).await,
    );
    let batches = take_write_batches(worker, grouped, &mut groups)
        .into_iter()
        .map(|batch| sub_batch.run_write_batch(batch));
    join4(
        join_all(forwards),
        sub_batch.run_reads(reads),
        join_all(batches),
        sub_batch.run_each(groups),
    )
    .await;

    let mut postponed = sub_batch.finish().await;
    while !postponed.is_empty() {
        *guard = None;
        tokio::task::yield_now().await;
        let Ok(worker) = &Box::pin(session.epoch().enter(started)).await else {
            let indices = postponed.iter().flat_map(|&group| members(&next, group));
            indices.for_each(|index| {
                replies.borrow_mut().refuse(session, index, Error::NotServing.into())
            });
            break;
        };
        keys.iter_mut().for_each(|key| *key = worker.key_in(key.database(), key.bytes()));
        Key::limit_fetches(keys, 0);
        let sub_batch = SubBatch::new(
            session,
            worker,
            Grouped { requests, keys, next: &next },
            &replies,
            &memory,
        );
        sub_batch.run_each(postponed).await;
        postponed = sub_batch.finish().await;
    }
    replies.into_inner().put_in_order(session)
}

#[inline]
fn is_too_much(keys: &[Key<'_>], load: Load) -> bool {
    load == Load::Value && keys.iter().map(Key::size_hint).sum::<usize>() > MAX_LOAD_BYTES
}

impl<'w, 'o, 'a> SubBatch<'w, 'o, 'a> {
    #[inline]
    fn new(
        session: &'w Session,
        worker: &'w Worker,
        grouped: Grouped<'w, 'a>,
        replies: &'w RefCell<Replies<'o>>,
        memory: &'w Memory,
    ) -> Self {
        Self {
            session,
            worker,
            grouped,
            replies,
            memory,
            postponed: RefCell::default(),
            unfinished: RefCell::default(),
            declined: Cell::new(0),
            page_bytes: Cell::new(0),
            may_wait: Cell::new(false),
        }
    }

    /// Runs the groups whose pages were not at hand, and gives those that are postponed.
    async fn finish(&self) -> Vec<Group> {
        let unfinished = self.unfinished.take();
        if !unfinished.is_empty() {
            Box::pin(self.run_unfinished(unfinished)).await;
        }
        self.postponed.take()
    }

    async fn run_unfinished(&self, mut groups: Vec<Group>) {
        let target_of = |group: Group, key: &Key<'_>| {
            let is_lone_read = !group.writes && group.first == group.last;
            let is_declined = self.declined.get() >> group.first & 1 == 1;
            (!is_declined).then(|| self.worker.forwarding_target_for_pages(key, is_lone_read))?
        };
        let forwards = take_forwarded(self.session, self.grouped, &mut groups, target_of);
        let declined =
            join_all(forwards.into_iter().map(|(writes, groups)| self.forward(writes, groups)))
                .await;
        groups.extend(declined.into_iter().flatten());
        groups.sort_unstable_by_key(|group| group.first);
        self.may_wait.set(true);
        for group in groups {
            if self.is_left_for_later(group.first.into()) {
                self.leave(group);
            } else if let Some(_pages) = self.session.budget().reserve(PAGE_CACHE_BYTES) {
                self.run_group(group).await;
            } else {
                self.grouped
                    .members(group)
                    .for_each(|index| self.refuse(index, self.session.out_of_memory()));
            }
        }
    }

    async fn run_each(&self, groups: Vec<Group>) {
        if !groups.is_empty() {
            Box::pin(self.run_side_by_side(groups)).await;
        }
    }

    async fn run_side_by_side(&self, groups: Vec<Group>) {
        let mut window = Window::default();
        groups.into_iter().for_each(|group| _ = window.start(self.run_group(group)));
        while window.finish_one().await.is_some() {}
    }

    async fn run_reads(&self, groups: Vec<Group>) {
        if groups.is_empty() {
            return;
        }
        let (keys, mut done) = (self.sole_keys(&groups), 0);
        let execute = |index: usize, entry: &mut Entry<'a>| {
            done |= 1 << index;
            self.execute_all(groups[index], entry);
        };
        let outcome = self.worker.read_each(&keys, execute).await;
        self.run_the_rest(groups, done, outcome).await;
    }

    /// Gives whether the group is settled.
    fn write_at_once(&self, group: Group, entry: &mut Entry<'a>) -> bool {
        let Some(key) = self.grouped.sole_light_write(group) else { return false };
        let outcome = self
            .worker
            .write_at_once(key, group.load, entry, |entry| self.execute_all(group, entry));
        outcome.map(|outcome| outcome.unwrap_or_else(|error| self.fail(group, error))).is_some()
    }

    /// Gives the groups that are declined.
    async fn forward(&self, writes: Forwarded, mut groups: Vec<Group>) -> Vec<Group> {
        // The request, and its copy in a buffer that has doubled.
        let Some(_memory) = self.session.budget().reserve(3 * writes.bytes()) else {
            return groups;
        };
        let (answers, mut places) = (self.worker.forward(writes).await, 0..);
        groups.retain(|&group| {
            match answers.get(places.next().expect("they have no end")) {
                Answer::Done(replies) => self.relay(group, replies),
                Answer::InDoubt if group.writes => self.fail(group, Error::InDoubt),
                Answer::InDoubt | Answer::Declined => {
                    self.declined.update(|declined| declined | 1 << group.first);
                    return true;
                }
            }
            false
        });
        groups
    }

    #[inline]
    fn relay(&self, group: Group, mut replies: &[u8]) {
        for index in self.grouped.members(group) {
            let request = &self.grouped.requests[index];
            let write = |output: &mut _| relay_reply(self.session, request, &mut replies, output);
            self.replies.borrow_mut().answer(index, write);
        }
    }

    async fn run_write_batch(&self, groups: Vec<Group>) {
        let (keys, mut done) = (self.sole_keys(&groups), 0);
        let execute = |index: usize, entry: &mut Entry<'a>| self.execute_all(groups[index], entry);
        let outcome = self.worker.write_each(&keys, &mut done, execute).await;
        self.run_the_rest(groups, done, outcome).await;
    }

    fn sole_keys(&self, groups: &[Group]) -> Vec<(&Key<'a>, Load)> {
        groups.iter().map(|&group| (&self.grouped.keys_of(group)[0], group.load)).collect()
    }

    /// Deals with the groups that a fast path has not settled.
    async fn run_the_rest(&self, groups: Vec<Group>, done: u128, outcome: Result<(), Error>) {
        let mut rest = Vec::new();
        for (index, group) in groups.into_iter().enumerate() {
            match (outcome, done >> index & 1 == 1) {
                (Ok(()), true) => {}
                (_, true) if !group.writes => {}
                (Err(Error::InDoubt), true) => self.fail(group, Error::InDoubt),
                (Err(Error::InDoubt | Error::TimedOut), _) => self.fail(group, Error::TimedOut),
                _ => rest.push(group),
            }
        }
        self.run_each(rest).await;
    }

    async fn run_group(&self, group: Group) {
        if let Err(error) = self.try_group(group).await {
            Box::pin(self.run_refused(group, error)).await;
        }
    }

    async fn run_refused(&self, group: Group, error: Error) {
        match self.with_room(group, Err(error)).await {
            Ok(()) => {}
            Err(error) if error.is_transient() => self.postponed.borrow_mut().push(group),
            Err(Error::MustWait) if !self.may_wait.get() => self.put_off(group),
            // What was refused is the group's last value. Its other commands deserve their own answers.
            Err(Error::Full(_) | Error::TooLarge(_)) if group.first != group.last => {
                self.run_singly(group).await
            }
            Err(error) => self.fail(group, error),
        }
    }

    /// Tries a group again if `outcome` is a lack of room, and room can be made.
    async fn with_room(&self, group: Group, outcome: Result<(), Error>) -> Result<(), Error> {
        self.worker.retry_with_room(outcome, async || self.try_group(group).await).await
    }

    #[inline]
    async fn try_group(&self, group: Group) -> Result<(), Error> {
        match self.try_on(group, self.grouped.keys_of(group)).await {
            Err(Error::Outgrown) => Box::pin(self.try_grown(group)).await,
            outcome => outcome,
        }
    }

    /// Tries a group whose values have grown since the sub-batch reserved for them. The slack rises, so
    /// that values which keep growing cannot keep it trying.
    async fn try_grown(&self, group: Group) -> Result<(), Error> {
        let (mut keys, mut slack) = (self.grouped.keys_of(group).to_vec(), SLACK_BYTES);
        let memory = self.session.budget().reservation();
        loop {
            keys.iter_mut().for_each(|key| self.worker.refresh(key));
            Key::limit_fetches(&mut keys, slack);
            if !memory.try_resize(load_bytes(&keys, group.load, group.writes) + slack) {
                self.grouped
                    .members(group)
                    .for_each(|index| self.refuse(index, self.session.out_of_memory()));
                return Ok(());
            }
            match self.try_on(group, &keys).await {
                Err(Error::Outgrown) => slack *= 4,
                outcome => return outcome,
            }
        }
    }

    #[inline]
    async fn try_on(&self, group: Group, keys: &[Key<'a>]) -> Result<(), Error> {
        let (first, worker) = (usize::from(group.first), self.worker);
        match keys {
            keys if keys.len() > 1 && is_too_much(keys, group.load) => {
                self.refuse(first, Refusal::TooMuchAtOnce);
                Ok(())
            }
            keys if self.may_wait.get() => Box::pin(self.try_waiting(group, keys.to_vec())).await,
            [key] if !group.writes => worker
                .read(key, group.load)
                .await
                .map(|mut entry| self.execute_all(group, &mut entry)),
            [key] => worker.write(key, group.load, |entry| self.execute_all(group, entry)).await,

            keys if group.writes => {
                Box::pin(worker.write_many(keys, group.load, |entries| {
                    self.execute(group, entries.part(0..keys.len()))
                }))
                .await
            }
            keys => {
                Box::pin(worker.read_many(keys, group.load, |entries| {
                    self.execute(group, entries.part(0..keys.len()))
                }))
                .await
            }
        }
    }

    async fn try_waiting(&self, group: Group, mut keys: Vec<Key<'a>>) -> Result<(), Error> {
        Key::allow_waiting(&mut keys);
        let execute =
            |entries: &mut Entries<'_, 'a>| self.execute(group, entries.part(0..keys.len()));
        match group.writes {
            true => self.worker.write_many(&keys, group.load, execute).await,
            false => self.worker.read_with_pages(&keys, group.load, execute).await,
        }
    }

    async fn run_singly(&self, group: Group) {
        self.leave(group);
        for index in self.grouped.members(group) {
            let Request { load, writes, .. } = self.grouped.requests[index];
            let alone = Group { first: index as u8, last: index as u8, load, writes };
            let rest = Group { first: alone.first, ..group };
            // Even a read takes the lock, so that it cannot be put off by itself and then be overtaken.
            let locked = Group { writes: true, ..alone };
            match self.with_room(locked, self.try_group(locked).await).await {
                Ok(()) if self.replies.borrow().is_left(index) => return,
                Ok(()) => {}
                Err(error) if error.is_transient() => {
                    return self.postponed.borrow_mut().push(rest);
                }
                Err(Error::MustWait) if !self.may_wait.get() => return self.put_off(rest),
                Err(error) => self.fail(alone, error),
            }
        }
    }

    #[inline]
    fn execute_all(&self, group: Group, entry: &mut Entry<'a>) {
        self.execute(group, Entries::one(entry));
    }

    /// The store gives a write its pages. A read that may not wait gets them here.
    #[inline(always)]
    fn execute(&self, group: Group, entries: Entries<'_, 'a>) {
        if entries.distinct.iter().any(Entry::has_stored_pages) {
            self.execute_with_pages(group, entries);
        } else {
            self.run_commands(group, entries);
        }
    }

    #[inline(never)]
    fn execute_with_pages(&self, group: Group, entries: Entries<'_, 'a>) {
        if group.writes || self.may_wait.get() {
            return self.run_commands(group, entries);
        }
        let mut page_bytes = self.page_bytes.get();
        if !self.worker.inspect_at_once(&mut page_bytes, || self.run_commands(group, entries)) {
            self.put_off(group);
        }
        self.page_bytes.set(page_bytes);
    }

    #[inline(always)]
    fn run_commands(&self, group: Group, mut entries: Entries<'_, 'a>) {
        let (session, mut lacks_memory) = (self.session, false);
        for index in self.grouped.members(group) {
            if self.is_left_for_later(index) {
                self.leave(Group { first: index as u8, ..group });
                break;
            }
            let entries = entries.part(0..entries.len());
            let write =
                |output: &mut _| self.grouped.requests[index].execute(session, entries, output);
            // A command that could not get a page has no reply, and may have left its value half changed.
            if self.replies.borrow_mut().answer(index, write) == 0 {
                return;
            }
            lacks_memory |= session.lacks_memory();
        }
        if group.writes && (lacks_memory || !self.reserve_for_changes(group, entries.distinct)) {
            entries.distinct.iter_mut().for_each(|entry| *entry.change_mut() = Change::None);
            self.grouped
                .members(group)
                .for_each(|index| self.refuse(index, session.out_of_memory()));
        }
    }

    #[inline]
    fn reserve_for_changes(&self, group: Group, entries: &mut [Entry<'a>]) -> bool {
        let (cost, Memory { reservation, changes }) = (self.session.commit_cost(), self.memory);
        let bytes: usize = entries.iter_mut().map(|entry| cost.bytes(entry)).sum();
        let reserved = &changes[usize::from(group.first)];
        let has_room = reservation.try_resize(reservation.bytes() - reserved.get() + bytes);
        if has_room {
            reserved.set(bytes);
        }
        has_room
    }

    /// The first request always runs, so that each sub-batch gets on.
    #[inline]
    fn is_left_for_later(&self, index: usize) -> bool {
        self.replies.borrow().bytes() > REPLY_BYTES && index > 0
    }

    #[cold]
    fn leave(&self, group: Group) {
        let members: Vec<_> = self.grouped.members(group).collect();
        // From the last, so that their replies leave the output.
        members.into_iter().rev().for_each(|index| self.replies.borrow_mut().leave(index));
    }

    /// For a group whose pages were not at hand.
    #[cold]
    fn put_off(&self, group: Group) {
        self.leave(group);
        self.unfinished.borrow_mut().push(group);
    }

    fn refuse(&self, index: usize, refusal: Refusal) {
        self.replies.borrow_mut().refuse(self.session, index, refusal);
    }

    /// Replaces whatever the group's commands have answered.
    #[cold]
    fn fail(&self, group: Group, error: Error) {
        for index in self.grouped.members(group) {
            // A read changes nothing, whatever became of the writes beside it.
            let error = if error == Error::InDoubt && !self.grouped.requests[index].writes {
                Error::TimedOut
            } else {
                error
            };
            self.refuse(index, error.into());
        }
    }
}
