//! One thread's access to the store. Each method hands its work to one of the [`Parts`].

use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use loco_core::{Participant, Thread};

use crate::error::Error;
use crate::forward::{Answers, Executor, Forwarded};
use crate::layout::envelope::{Head, Subject};
use crate::layout::slot::Load;
use crate::layout::wal::Stamp;
use crate::layout::{Database, Item, Partition, Topic, ValueType};
use crate::messaging::{Listener, Receiver, Wakeups};
use crate::node::{Listeners, Node, Offer};
use crate::operation::{Deadline, Entries, Entry, Key, KeySet, Use, Watch};
use crate::parts::Parts;
use crate::read::{self, LockFree};
use crate::tracker::Tracker;
use crate::transaction::{Declared, Transaction, Verdict};
use crate::wal::Exposure;
use crate::{keyspace, maintenance, wal, write};

/// Reads and writes keys on one thread. Clones are cheap, and stay on the thread.
///
/// Any number of operations may be in flight at once; a [`Window`](loco_core::Window) is the way
/// to run them. Each is linearizable, gives up after [`Options::timeout`](crate::Options::timeout),
/// and may be dropped at any point, in which case a write either happens whole or not at all.
#[derive(Clone)]
pub struct Worker {
    parts: Rc<Parts>,
    deadline: Deadline,
}

impl Worker {
    pub(crate) fn new(node: &Arc<Node>, tracker: &Arc<Tracker>, thread: &Thread) -> Self {
        let parts = Parts::start(node, tracker, thread);
        Self { deadline: Deadline::per_operation(parts.context.clone()), parts }
    }

    /// Hashes a key, for any of this store's workers.
    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.key_in(Database::default(), bytes)
    }

    /// Looks `keys` up and starts loading their slots into the cache, which makes using them quicker.
    #[inline]
    pub fn prefetch(&self, keys: &mut [Key<'_>]) {
        read::prefetch(&self.parts.reader, keys, |key, prefetcher| {
            if key.planned_use == Use::Write {
                self.parts.writer.prefetch(key, prefetcher);
            }
        });
        if self.parts.context.node().options.eviction.notes_use() {
            self.parts.evictor.report_use(keys);
        }
    }

    /// Reads one key. Changes to the entry have no effect on the store.
    pub async fn read(&self, key: &Key<'_>, load: Load) -> Result<Entry<'static>, Error> {
        let Parts { context, reader, writer, .. } = &*self.parts;
        let reading = pin!(async {
            if let LockFree::Read(found) = read::read_one(reader, key, load).await? {
                return Ok(found);
            }
            let mut entries =
                Box::pin(write::read_locked(writer, &self.deadline, &[key], load)).await?;
            Ok(entries.pop().and_then(|entry| entry.found))
        });
        let found = self.deadline.limit(reading).await?;
        context.confirm_reads().map(|()| Entry::new(found))
    }

    /// Reads several keys as of one moment, and shows them to `inspect`. Changes to the entries have
    /// no effect on the store.
    pub async fn read_many<'value, T>(
        &self,
        keys: &[Key<'_>],
        load: Load,
        inspect: impl FnOnce(&mut Entries<'_, 'value>) -> T,
    ) -> Result<T, Error> {
        let Parts { context, reader, writer, .. } = &*self.parts;
        let (deadline, keys) = (self.deadline.shared_for(keys, load), KeySet::new(keys)?);
        let reading = pin!(deadline.excluding_own_time(async {
            match read::read_set(reader, &keys.distinct, load).await? {
                LockFree::Read(entries) => Ok(entries),
                LockFree::NeedsLock => {
                    write::read_locked(writer, &deadline, &keys.distinct, load).await
                }
            }
        }));
        let mut entries = deadline.limit(reading).await?;
        context.confirm_reads()?;
        Ok(inspect(&mut Entries { distinct: &mut entries, places: &keys.places }))
    }

    /// Shows one key to `decide` under its lock, and commits what `decide` does to it.
    ///
    /// `decide` runs at most once. If the result is an error other than [`Error::InDoubt`], its
    /// changes were discarded.
    // The writes are not `async`, since each such layer would copy the whole future once more.
    #[inline]
    pub fn write<'value, T>(
        &self,
        key: &Key<'_>,
        load: Load,
        decide: impl FnOnce(&mut Entry<'value>) -> T,
    ) -> impl Future<Output = Result<T, Error>> {
        write::write_one(&self.parts.writer, &self.deadline, key, load, decide)
    }

    /// As [`Worker::write`], for any keys on any nodes. Nobody sees only some of the changes.
    #[inline]
    pub fn write_many<'value, T>(
        &self,
        keys: &[Key<'_>],
        load: Load,
        decide: impl FnOnce(&mut Entries<'_, 'value>) -> T,
    ) -> impl Future<Output = Result<T, Error>> {
        write::write_many(&self.parts.writer, &self.deadline, keys, load, decide)
    }

    /// Removes every key, on all nodes, as one atomic step.
    pub async fn flush_all(&self) -> Result<(), Error> {
        self.flush_database(None).await
    }
}

/// For commands and pipelines.
#[doc(hidden)]
impl Worker {
    #[inline]
    pub fn thread(&self) -> &Thread {
        self.parts.context.thread()
    }

    /// The same worker for one command, whose operations have `time` between them.
    pub fn with_time(&self, time: Duration) -> Self {
        Self { parts: self.parts.clone(), deadline: self.deadline.after(time) }
    }

    /// As [`Worker::with_time`], with the time that is left, or else the whole timeout.
    pub fn with_one_deadline(&self) -> Self {
        Self { parts: self.parts.clone(), deadline: self.deadline.shared() }
    }

    /// To be called before a command looks at any key, and [`Worker::end_exposure`] after it has.
    #[inline]
    pub fn begin_exposure(&self) -> Exposure {
        Exposure::begin(&self.parts.context)
    }

    /// The stamp that must be durable before the command is answered, if any.
    #[inline]
    pub fn end_exposure(&self, exposure: Exposure) -> Option<Stamp> {
        exposure.end(&self.parts.context)
    }

    /// Whether a command that starts now is likely to be served.
    #[inline]
    pub fn is_serving(&self) -> bool {
        self.parts.context.is_serving()
    }

    /// Succeeds only if all that this thread has read so far was current.
    #[inline]
    pub fn confirm_reads(&self) -> Result<(), Error> {
        self.parts.context.confirm_reads()
    }

    #[inline]
    pub fn key_in<'a>(&self, database: Database, bytes: &'a [u8]) -> Key<'a> {
        self.parts.context.key(database, bytes)
    }

    /// Looks `key` up again if the index has changed.
    #[inline]
    pub fn refresh(&self, key: &mut Key<'_>) {
        let index = self.parts.context.lagging_index();
        if !index.is_current(key.hash, key.lookup.generation) {
            index.summarize(key.hash, false, &mut key.lookup);
        }
    }

    /// Tells [`Worker::prefetch`] what the key is for.
    #[inline(always)]
    pub fn plan_use(&self, key: &mut Key<'_>, planned_use: Use) {
        let options = &self.parts.context.node().options;
        key.planned_use = match planned_use {
            // A cache looks each key up, to note its use.
            Use::BlindWrite
                if options.eviction.notes_use()
                    || !options.forwards_any(key.nodes(), self.thread().node()) =>
            {
                Use::Write
            }
            planned_use => planned_use,
        };
    }

    /// Whether another operation of this worker holds the key's lock or waits for it.
    #[inline]
    pub fn is_contended(&self, key: &Key<'_>) -> bool {
        self.parts.writer.is_contended(key)
    }

    /// If some of `keys` have lately been contended, waits until this worker has had its turn at the first of them, but
    /// no longer than `time`.
    pub async fn await_turn(&self, keys: &[Key<'_>], time: Duration) {
        let locks = self.parts.writer.locks();
        if let Some(key) = keys.iter().find(|key| key.check().is_ok() && locks.was_contended(key)) {
            locks.await_turn(key, time).await;
        }
    }

    /// Reads a prefetched key into `entry`, whose memory it reuses. Gives false if the key needs
    /// [`Worker::read`]. The caller must [confirm](Worker::confirm_reads) it before anyone learns of it.
    #[inline]
    pub fn read_at_once(&self, key: &Key<'_>, load: Load, entry: &mut Entry<'_>) -> bool {
        read::read_at_once(&self.parts.reader, key, load, entry)
    }

    /// Appends the long value of an entry that was [read at once](Worker::read_at_once) with
    /// [`Load::Presence`]. If it gives false, what it has appended means nothing.
    pub fn append_long_value(&self, key: &Key<'_>, entry: &Entry<'_>, into: &mut Vec<u8>) -> bool {
        read::append_long_value(&self.parts.reader, key, entry, into)
    }

    /// Reads prefetched keys side by side, each by itself. Those that it does not show to `inspect`
    /// need [`Worker::read`], or after a timeout have timed out.
    pub fn read_each<'value>(
        &self,
        keys: &[(&Key<'_>, Load)],
        inspect: impl FnMut(usize, &mut Entry<'value>),
    ) -> impl Future<Output = Result<(), Error>> {
        read::read_each(&self.parts.reader, &self.deadline, keys, inspect)
    }

    /// Runs `inspect`, which looks at the pages of entries that were read with no lock. Gives false if
    /// they were not at hand or had changed, so that the keys need [`Worker::read_with_pages`]. `work_bytes`
    /// counts the pages of all calls that share it, and bounds them.
    #[inline]
    pub fn inspect_at_once(&self, work_bytes: &mut usize, inspect: impl FnOnce()) -> bool {
        self.parts.paging.run_at_once(work_bytes, inspect).is_ok()
    }

    /// As [`Worker::read_many`], but `inspect` may look at pages. It may be suspended while it does, and
    /// may run again if they have changed.
    pub fn read_with_pages<'value>(
        &self,
        keys: &[Key<'_>],
        load: Load,
        inspect: impl FnMut(&mut Entries<'_, 'value>),
    ) -> impl Future<Output = Result<(), Error>> {
        write::read_with_pages(&self.parts.writer, &self.deadline, keys, load, inspect)
    }

    /// Writes a prefetched key with no wait, or gives `None` if it needs [`Worker::write`]. Nothing
    /// has changed then, though `decide` may have run. It reuses the memory of `entry`.
    #[inline(always)]
    pub fn write_at_once<'value>(
        &self,
        key: &Key<'_>,
        load: Load,
        entry: &mut Entry<'value>,
        decide: impl FnOnce(&mut Entry<'value>),
    ) -> Option<Result<(), Error>> {
        write::write_at_once(&self.parts.writer, key, load, entry, decide)
    }

    /// Writes at most 128 keys with shared round trips, each by itself. It leaves those whose locks
    /// are not free. It also leaves those that change the indexes, if others do not and should not wait
    /// for them. `done` gets a bit for each key that it has not left.
    ///
    /// After an error other than [`Error::InDoubt`], no write has taken effect.
    #[inline]
    pub fn write_each<'value>(
        &self,
        keys: &[(&Key<'_>, Load)],
        done: &mut u128,
        decide: impl FnMut(usize, &mut Entry<'value>),
    ) -> impl Future<Output = Result<(), Error>> {
        write::write_each(&self.parts.writer, &self.deadline, keys, done, decide)
    }

    /// Runs `body` atomically, on whichever keys it turns out to need. It may run several times, and only its last
    /// run counts.
    pub fn transact<'value>(
        &self,
        declared: &Declared<'_>,
        body: impl FnMut(&mut dyn Transaction<'value>) -> Verdict,
    ) -> impl Future<Output = Result<Wakeups, Error>> {
        self.parts.transactor.run(declared, &self.deadline, body)
    }

    /// How many overwrites of so many bytes each [`Worker::write_each`] can record with no staging.
    pub fn max_batch_writes(&self, slot_bytes: usize) -> usize {
        self.parts.writer.committer().overwrites_a_record(slot_bytes)
    }

    /// Has this worker forward writes, and run with `executor` those that are forwarded to it.
    pub fn start_forwarding(&self, executor: Box<dyn Executor>) {
        self.parts.forwarder.start(executor);
    }

    /// The worker that a write of a prefetched key should be forwarded to, if any.
    #[inline]
    pub fn forwarding_target(&self, key: &Key<'_>, load: Load) -> Option<Participant> {
        self.parts.forwarder.target(key, load)
    }

    /// The worker that commands should be forwarded to, if any, once they have found their key's pages
    /// not to be at hand.
    pub fn forwarding_target_for_pages(
        &self,
        key: &Key<'_>,
        is_lone_read: bool,
    ) -> Option<Participant> {
        self.parts.forwarder.target_for_pages(key, is_lone_read)
    }

    /// Runs writes on their keys' primary, each by itself.
    pub fn forward(&self, writes: Forwarded) -> impl Future<Output = Answers> {
        self.parts.forwarder.forward(writes, &self.deadline)
    }

    /// Repeats a write for as long as its outcome is a lack of room that can be mended.
    pub fn retry_with_room<T>(
        &self,
        outcome: Result<T, Error>,
        attempt: impl AsyncFnMut() -> Result<T, Error>,
    ) -> impl Future<Output = Result<T, Error>> {
        let Parts { context, allocator, evictor, .. } = &*self.parts;
        maintenance::retry_with_room(context, allocator, evictor, &self.deadline, outcome, attempt)
    }

    /// The key must be read after this, and its entry shown to [`Watch::start_from`].
    pub fn watch(&self, key: &Key<'_>) -> Watch {
        // Or an earlier removal would count as a change.
        self.parts.context.catch_up();
        Watch::new(&self.parts.context.node().state.watches, key)
    }

    /// Those of about `count` keys from `cursor` on that have the type, and the next cursor, which is zero
    /// at the end.
    pub async fn scan(
        &self,
        database: Database,
        cursor: u64,
        count: usize,
        only: Option<ValueType>,
    ) -> Result<(u64, Vec<Vec<u8>>), Error> {
        self.parts.scanner.scan(database, cursor, count, only, &self.deadline).await
    }

    pub async fn random_key(&self, database: Database) -> Result<Option<Vec<u8>>, Error> {
        self.parts.scanner.random_key(database, &self.deadline).await
    }

    /// How many keys a database has, with those that have expired unnoticed.
    pub fn count_keys(&self, database: Database) -> Result<u64, Error> {
        self.parts.scanner.count_keys(database)
    }

    /// Removes the keys of one database, or of all, as one atomic step.
    pub async fn flush_database(&self, database: Option<Database>) -> Result<(), Error> {
        self.parts.flusher.flush(database, &self.deadline).await
    }
}

/// For messages between workers.
#[doc(hidden)]
impl Worker {
    /// Has this worker announce the interests of `listener`, and give `receiver` what it is sent.
    pub fn start_listening(&self, listener: Rc<Listener>, receiver: Rc<dyn Receiver>) {
        self.parts.writer.messenger().start_receiving(receiver);
        let parts = self.parts.clone();
        self.thread().spawn(async move { listener.run(&parts.context, &parts.announcer).await });
    }

    /// The workers of all nodes that serve clients.
    pub fn all_listeners(&self) -> Listeners {
        self.parts.context.node().objects.linked_workers[..].into()
    }

    pub fn listeners_of(&self, topic: Topic) -> Listeners {
        self.parts.context.node().interests.of(topic)
    }

    /// Those that listen to a channel, or to a prefix of its name.
    pub fn listeners_of_channel(&self, name: &[u8]) -> Listeners {
        self.parts.context.node().interests.of_channel(name)
    }

    /// Whether any listens to [`Topic::COMMANDS`].
    #[inline]
    pub fn is_monitored(&self) -> bool {
        self.parts.context.node().interests.has_commands()
    }

    pub fn send(&self, target: Participant, message: &[u8]) {
        let head = Head::new(Subject::Message, Database::default());
        self.parts.writer.messenger().send(target, head, message);
    }

    /// Sends at once, and gives the target's answer. There is none if the target is lost or far behind.
    pub fn call(
        &self,
        target: Participant,
        message: &[u8],
    ) -> impl Future<Output = Option<Vec<u8>>> + Unpin + use<> {
        let head = Head::new(Subject::Message, Database::default());
        self.parts.writer.messenger().call(target, head, message)
    }

    /// Whether a client of any node waits for some key, or lately has.
    #[inline]
    pub fn has_waiters(&self) -> bool {
        self.parts.context.node().interests.has_keys()
    }

    /// Tries to push one element to a list by giving it to a waiter, and gives whether one has taken it. If none
    /// has, nothing has changed. The only error is [`Error::InDoubt`].
    pub async fn offer(&self, key: &Key<'_>, item: &[u8]) -> Result<bool, Error> {
        self.parts.handoffs.offer(key, item, &self.deadline).await
    }

    /// Takes an offered item, if `keys` are all absent. They are its list, and those that the waiter prefers. The
    /// only error is [`Error::InDoubt`].
    pub async fn accept_offer(&self, offer: Offer, keys: &[Key<'_>]) -> Result<bool, Error> {
        let any_exists = match keys {
            [key] => self.read(key, Load::Presence).await.map(|entry| entry.exists()),
            _ => {
                self.read_many(keys, Load::Presence, |entries| entries.iter().any(Entry::exists))
                    .await
            }
        };
        if any_exists == Ok(false) { self.parts.handoffs.take(offer).await } else { Ok(false) }
    }

    /// Whether any of this worker's writes is still waking the clients that wait for its key.
    #[inline]
    pub fn is_waking(&self) -> bool {
        self.parts.writer.waker().is_waking()
    }

    pub fn collect_wakeups(&self, key: &Key<'_>, wakeups: &mut Wakeups) {
        self.parts.writer.waker().collect(key, wakeups);
    }
}

/// For the cluster's own work.
#[doc(hidden)]
impl Worker {
    /// Deletes the expired keys whose primary is this node, for as long as it is polled.
    pub async fn sweep(&self) {
        self.parts.sweeper.sweep(&self.deadline).await;
    }

    /// Compacts this node's arena whenever that is called for, for as long as it is polled.
    pub async fn compact(&self) {
        self.parts.compactor.compact(&self.deadline).await;
    }

    /// Frees the pages of values that are gone, until the epoch ends.
    pub async fn collect_pages(&self) {
        self.parts.collector.collect(&self.deadline).await;
    }

    /// Gives the free parts of this node's arena back to the kernel, for as long as it is polled.
    pub async fn release_free_memory(&self) {
        maintenance::release_free_memory(&self.parts.context).await;
    }

    /// Sends joining nodes the index of the partitions whose primary is this node. No backup may be filled until this has
    /// succeeded. It fails only once the epoch is ending.
    pub async fn send_index(&self) -> Result<(), Error> {
        self.parts.index_sender.send_all(&self.deadline).await
    }

    /// Gives every backup of a partition, whose primary is this node, all the keys that it lacks.
    pub async fn fill(&self, partition: Partition) -> Result<(), Error> {
        self.parts.filler.fill(partition, &self.deadline).await
    }

    /// Writes some items of a snapshot, in one commit, into partitions that are loading.
    pub async fn restore(&self, items: &[Item<'_>]) -> Result<(), Error> {
        keyspace::restore(&self.parts.context, &self.parts.writer, &self.deadline, items).await
    }

    /// Waits until all that this node has committed or can see is durable. Gives false if a log is failing.
    pub async fn await_cut(&self) -> bool {
        wal::await_cut(&self.parts.context).await
    }

    /// What a reset in the log knows the item by.
    pub fn tag_of(&self, item: &Item<'_>) -> u32 {
        self.parts.context.node().hash_of(item.name()).expect("the reader checks names").tag()
    }

    /// How many keys of a snapshot to insert in one commit.
    pub fn batch_keys(&self) -> usize {
        self.parts.writer.batch_keys()
    }

    /// Counts keys that there is no room to load as evicted. Gives false if this is no cache.
    pub fn evict_unloaded(&self, keys: usize) -> bool {
        self.parts.evictor.evict_unloaded(keys)
    }

    /// Refuses further commits, and waits for those under way, for the writes that it has forwarded or offered, and for
    /// the answers to its messages.
    pub async fn finish(&self) {
        self.parts.context.refuse_commits();
        self.parts.recorder.wake_waiters();
        self.parts.forwarder.drain().await;
        self.parts.handoffs.drain().await;
        self.parts.protocols.drain().await;
        self.parts.shipper.drain().await;
        self.parts.writer.messenger().drain().await;
    }
}
