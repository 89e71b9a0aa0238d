//! One thread's view of network memory.

mod buffer;
mod bug;
mod cpu;
mod driver;
mod queues;
mod sleeper;
mod staging;
mod waits;
mod window;
mod work;

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

pub use buffer::Buffer;
pub use bug::Bug;
pub(crate) use cpu::copy_out;
pub use driver::Driver;
use queues::{Queues, Request};
pub(crate) use staging::STAGING_BYTES;
use waits::{Change, Sleep, Waits};
pub use window::Window;
use work::Receipt;
pub use work::{AckKey, Work, WorkId};

use crate::counters::Counters;
use crate::fabric::{Atomic, DEVICE_MEMORY, Doorbells, Operation, Port};
use crate::ids::table_len;
use crate::manager::Liveness;
use crate::memory::{Memory, WORD};
use crate::{Address, NodeId, Participant, Unreachable};

/// The longest transfer between two regions.
const MAX_DIRECT_BYTES: usize = 1 << 30;

/// A thread's handle on network memory. Clones are cheap, and stay on the thread.
///
/// Operations start when they are called, and make progress while the thread's [`Driver`] runs.
/// Addresses and lengths are multiples of 8 bytes, and anything else panics.
///
/// # The memory model
///
/// This is the paper's RDMA-wait, with atomics. Rely on no more, whatever a fabric happens to do.
///
/// - The thread has one queue to each node. Order exists only inside one queue.
/// - In a queue, puts land in order, and a later get or atomic sees them. A get sees earlier
///   atomics. A put or an atomic may overtake a get or an atomic, and a get may overtake a get,
///   unless a [remote fence](Thread::remote_fence) stands between them.
/// - A CPU that polls its own memory behind a NIC may see a later put before an earlier one. It sees
///   them in order if a [put fence](Thread::put_fence) or a [fence](Thread::fence) stands between
///   them, and it has seen them all once a later get, atomic or [wake](Thread::wake) has taken effect.
/// - [Waiting](Thread::wait) for a put means that its source has been read, not that it has landed.
///   After a [fence](Thread::fence) it has landed.
/// - The words of one operation land in any order. Only an aligned word is atomic.
/// - An atomic is atomic only against other atomics: not against a put, a get or the CPU.
/// - The CPU's own accesses follow TSO: a load may pass an earlier store, and nothing else moves.
#[derive(Clone)]
pub struct Thread(Rc<Inner>);

struct Inner {
    me: Participant,
    nodes: Vec<NodeId>,
    memory: Arc<Memory>,
    /// By node: its memory, if loads and stores reach it.
    mapped: Vec<Option<Arc<Memory>>>,
    may_reorder_puts: bool,
    liveness: Arc<Liveness>,
    counters: Arc<Counters>,
    queues: RefCell<Queues>,
    waits: RefCell<Waits>,
    /// Tasks that the driver has yet to adopt. `None` once the driver is gone.
    spawned: RefCell<Option<Vec<Task>>>,
    /// Whether a later load could still pass one of this thread's stores.
    unfenced_store: Cell<bool>,
    /// Set while the driver sleeps.
    driver: Cell<Option<Waker>>,
    started: Instant,
    #[cfg(feature = "sim")]
    simulated_cpu: Option<crate::sim::Cpu>,
}

type Task = Pin<Box<dyn Future<Output = ()>>>;

/// What a manager hands to a new driver.
pub(crate) struct Parts {
    pub me: Participant,
    pub nodes: Vec<NodeId>,
    pub port: Box<dyn Port>,
    pub doorbells: Arc<Doorbells>,
    pub staging: u64,
    pub may_reorder_puts: bool,
    pub liveness: Arc<Liveness>,
    pub counters: Arc<Counters>,
}

/// Who and where.
impl Thread {
    /// This thread.
    #[inline]
    pub fn id(&self) -> Participant {
        self.0.me
    }

    /// The node that this thread runs on.
    #[inline]
    pub fn node(&self) -> NodeId {
        self.0.me.node
    }

    /// Fails if `node` has died or been expelled, or a queue to it has broken.
    #[inline]
    pub fn reach(&self, node: NodeId) -> Result<(), Unreachable> {
        self.0.liveness.check(node)
    }

    /// Whether this CPU reaches the memory of `node`, so that operations on it never wait.
    #[inline]
    pub fn is_at_hand(&self, node: NodeId) -> bool {
        self.mapped(node).is_some()
    }

    /// Fails if any node is unreachable.
    #[inline]
    pub fn reach_all(&self) -> Result<(), Unreachable> {
        if self.0.liveness.losses() == 0 {
            return Ok(());
        }
        self.0.nodes.iter().try_for_each(|&node| self.reach(node))
    }
}

/// One-sided operations, on any node including this one.
impl Thread {
    /// Puts a copy of `bytes` at `to`. If the node is unreachable, the next wait or fence fails.
    #[inline]
    pub fn put(&self, to: Address, bytes: &[u8]) -> WorkId {
        self.0.counters.puts.add(1);
        let Some(memory) = self.mapped(to.node) else { return self.stage_put(to, bytes) };
        if self.admit(to.node).is_ok() {
            self.copy_in(memory, to.offset, bytes);
        }
        WorkId { node: to.node, number: 0 }
    }

    /// Gets `len` bytes from `from`.
    #[inline]
    pub fn get(&self, from: Address, len: usize) -> Work<Buffer> {
        self.0.counters.gets.add(1);
        let Some(memory) = self.mapped(from.node) else { return self.stage_get(from, len) };
        // The CPU would let these loads pass an earlier put.
        self.memory_fence();
        Work::ready(self.admit(from.node).map(|()| copy_out(memory, from.offset, len)))
    }

    /// Puts `len` bytes of this node's memory at `to`. They are read at some moment between now
    /// and the end of a wait for the put.
    pub fn put_from(&self, to: Address, from: Address, len: usize) -> WorkId {
        self.0.counters.puts.add(1);
        let len = self.direct_len(from, to, len);
        // On mapped memory this is stores, which the next fence must drain.
        self.0.unfenced_store.set(true);
        self.post(to.node, Operation::Put { local: from.offset, remote: to.offset, len })
    }

    /// Gets `len` bytes from `from` into this node's memory. They are there after a wait.
    pub fn get_into(&self, to: Address, from: Address, len: usize) -> WorkId {
        self.0.counters.gets.add(1);
        let len = self.direct_len(to, from, len);
        // On mapped memory this is stores, which the next fence must drain.
        self.0.unfenced_store.set(true);
        self.post(from.node, Operation::Get { local: to.offset, remote: from.offset, len })
    }

    /// Adds to the word at `address`, wrapping, and gives its earlier value.
    #[inline]
    pub fn fetch_add(&self, address: Address, amount: u64) -> Work<u64> {
        self.atomic(address, Atomic::FetchAdd(amount))
    }

    /// Sets the word at `address` to `new` if it is `expected`, and gives its earlier value.
    #[inline]
    pub fn compare_swap(&self, address: Address, expected: u64, new: u64) -> Work<u64> {
        self.atomic(address, Atomic::CompareSwap { expected, new })
    }

    /// Wakes `participant` if it sleeps, once this thread's earlier puts to its node have landed.
    /// A put wakes nobody by itself.
    pub fn wake(&self, participant: Participant) {
        if participant == self.id() && self.mapped(participant.node).is_some() {
            return self.kick();
        }
        self.post(participant.node, Operation::Wake(participant.thread));
    }

    /// Waits until `work`, and all before it in its queue, is complete.
    #[inline]
    pub fn wait(&self, work: WorkId) -> Work<()> {
        if self.mapped(work.node).is_some() {
            return Work::ready(self.reach(work.node));
        }
        self.expect(work.node, drop, |_, _| work.number)
    }

    /// Waits for all the operations of `key`.
    pub async fn wait_all(&self, key: AckKey) -> Result<(), Unreachable> {
        for work in key.0 {
            self.wait(work).await?;
        }
        Ok(())
    }

    /// Keeps later operations on `node` from overtaking earlier gets and atomics. It does not wait.
    pub fn remote_fence(&self, node: NodeId) {
        self.post(node, Operation::RemoteFence);
    }

    /// Keeps the CPUs of `node` from seeing later puts before earlier ones. It does not wait. On
    /// `shm` and `tcp` it is free, and on `verbs` it holds the queue back for a round trip.
    #[inline]
    pub fn put_fence(&self, node: NodeId) {
        if self.0.may_reorder_puts && !self.has_bug(Bug::PutFenceSkipped) {
            self.with_queue(node, |queues| queues.hold_until_landed(node));
        }
    }

    /// Waits until all of this thread's earlier operations on `node` have taken effect.
    #[inline]
    pub fn fence(&self, node: NodeId) -> Work<()> {
        // On mapped memory a put is a store, which a later load could still pass.
        self.memory_fence();
        if self.mapped(node).is_some() {
            return Work::ready(self.reach(node));
        }
        self.expect(node, drop, |queues, _| queues.fence(node))
    }

    /// A [fence](Thread::fence) on each of `nodes` at once. If some are unreachable, it still
    /// waits for the others before it fails.
    pub async fn global_fence(
        &self,
        nodes: impl IntoIterator<Item = NodeId>,
    ) -> Result<(), Unreachable> {
        // As in `fence`, which is skipped for mapped memory.
        self.memory_fence();
        let mut outcome = Ok(());
        let mut fences = Vec::new();
        for node in nodes {
            if self.is_settled(node) {
                outcome = outcome.and(self.reach(node));
            } else {
                fences.push(self.fence(node));
            }
        }
        for fence in fences {
            outcome = outcome.and(fence.await);
        }
        outcome
    }
}

/// Time and tasks.
impl Thread {
    /// Waits until [`Thread::now`] reaches `time`.
    pub fn sleep_until(&self, time: Duration) -> impl Future<Output = ()> + Unpin {
        Sleep { thread: self, until: time, timer: None }
    }

    /// Waits for `duration`.
    pub fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + Unpin {
        self.sleep_until(self.now() + duration)
    }

    /// Waits until the word at `address`, on this node, is no longer `seen`, and gives its value.
    /// `writer` must [wake](Thread::wake) this thread after its write. Fails if `writer` is lost.
    pub fn changed(
        &self,
        address: Address,
        seen: u64,
        writer: NodeId,
    ) -> impl Future<Output = Result<u64, Unreachable>> + Unpin {
        Change { thread: self, address, seen, writer, watch: None }
    }

    /// Lets the thread's other tasks run, and the driver look for completions.
    pub fn yield_now(&self) -> impl Future<Output = ()> + Unpin {
        self.sleep_until(Duration::ZERO)
    }

    /// Runs `task` on this thread for as long as its driver lives.
    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        let task = Box::pin(task);
        if let Some(spawned) = &mut *self.0.spawned.borrow_mut() {
            spawned.push(task);
        }
        self.kick();
    }
}

impl Thread {
    fn new(parts: Parts) -> Self {
        let Parts { me, nodes, port, doorbells, staging, may_reorder_puts, liveness, counters } =
            parts;
        let memory = doorbells.memory.clone();
        let mut mapped = vec![None; table_len(&nodes)];
        nodes.iter().for_each(|&node| mapped[node.index()] = port.mapped(node));
        Self(Rc::new(Inner {
            #[cfg(feature = "sim")]
            simulated_cpu: port.simulated_cpu(),
            queues: RefCell::new(Queues::new(
                port,
                memory.clone(),
                counters.clone(),
                &nodes,
                staging,
            )),
            waits: RefCell::default(),
            spawned: RefCell::new(Some(Vec::new())),
            unfenced_store: Cell::new(false),
            driver: Cell::new(None),
            started: Instant::now(),
            me,
            nodes,
            memory,
            mapped,
            may_reorder_puts,
            liveness,
            counters,
        }))
    }

    pub(crate) fn nodes(&self) -> &[NodeId] {
        &self.0.nodes
    }

    /// Whether `node` is lost. If so, no put that is still in its queue will read its source.
    pub(crate) fn sever_if_lost(&self, node: NodeId) -> bool {
        self.reach(node).inspect_err(|_| self.0.queues.borrow_mut().fail(node)).is_err()
    }

    /// A recent value of the word at `address`, if that is at hand. It is only a guess.
    #[inline]
    pub(crate) fn peek(&self, address: Address) -> Option<u64> {
        self.mapped(address.node).map(|memory| memory.load(address.offset))
    }

    /// Whether a fence on `node` would have nothing to wait for.
    #[inline]
    pub(crate) fn is_settled(&self, node: NodeId) -> bool {
        self.mapped(node).is_some() || self.0.queues.borrow().is_settled(node)
    }

    #[inline]
    fn mapped(&self, node: NodeId) -> Option<&Memory> {
        self.0.mapped[node.index()].as_deref()
    }

    #[inline]
    fn own(&self, address: Address) -> u64 {
        assert!(address.node == self.node(), "the CPU reaches only its own node's memory");
        address.offset
    }

    #[inline]
    fn admit(&self, node: NodeId) -> Result<(), Unreachable> {
        self.reach(node).inspect_err(|_| self.0.counters.errors.add(1))
    }

    #[inline]
    fn atomic(&self, address: Address, atomic: Atomic) -> Work<u64> {
        self.0.counters.atomics.add(1);
        let Address { node, offset: remote } = address;
        let Some(memory) = self.mapped(node) else { return self.stage_atomic(address, atomic) };
        let earlier = self.admit(node).map(|()| atomic.perform(memory, remote));
        // A finished atomic shows that earlier puts have landed. On x86 it is a full fence itself.
        if cfg!(target_arch = "x86_64") && earlier.is_ok() {
            self.0.unfenced_store.set(false);
        }
        self.memory_fence();
        Work::ready(earlier)
    }

    fn stage_put(&self, to: Address, bytes: &[u8]) -> WorkId {
        check_words(to.offset, bytes.len());
        let mut copy = Buffer::new();
        copy.extend_from_slice(bytes);
        let number = self.with_queue(to.node, |queues| {
            queues.submit(to.node, Request::Put { remote: to.offset, bytes: copy })
        });
        WorkId { node: to.node, number }
    }

    fn stage_get(&self, from: Address, len: usize) -> Work<Buffer> {
        check_words(from.offset, len);
        self.expect(
            from.node,
            |receipt| receipt.bytes,
            |queues, receipt| {
                queues.submit(
                    from.node,
                    Request::Get { remote: from.offset, len, receipt: Some(receipt) },
                )
            },
        )
    }

    fn stage_atomic(&self, Address { node, offset: remote }: Address, atomic: Atomic) -> Work<u64> {
        check_words(remote, WORD);
        // An atomic on device memory does not cross the bus, so it does not push earlier puts over
        // it. A get does, and the fences keep the atomic between what is before and after it.
        let on_device = remote & DEVICE_MEMORY != 0 && !self.has_bug(Bug::DeviceAtomicsUnfenced);
        let submit = |queues: &mut Queues, receipt| {
            if on_device {
                queues.hold_until_landed(node);
            }
            let number = queues.submit(node, Request::Atomic { remote, atomic, receipt });
            if on_device {
                queues.submit(node, Request::Plain(Operation::RemoteFence));
            }
            number
        };
        self.expect(node, |receipt| receipt.word, submit)
    }

    fn direct_len(&self, local: Address, remote: Address, len: usize) -> u32 {
        check_words(self.own(local) | remote.offset, len);
        assert!(len <= MAX_DIRECT_BYTES, "one transfer is at most {MAX_DIRECT_BYTES} bytes");
        len as u32
    }

    fn post(&self, node: NodeId, operation: Operation) -> WorkId {
        if self.mapped(node).is_none() {
            return WorkId {
                node,
                number: self
                    .with_queue(node, |queues| queues.submit(node, Request::Plain(operation))),
            };
        }
        if self.admit(node).is_ok() {
            self.0.queues.borrow_mut().port.post(node, operation);
        }
        WorkId { node, number: 0 }
    }

    /// Work that ends with the request whose number `submit` returns.
    fn expect<T>(
        &self,
        node: NodeId,
        extract: fn(Receipt) -> T,
        submit: impl FnOnce(&mut Queues, usize) -> u64,
    ) -> Work<T> {
        let receipt = self.with_queue(node, |queues| {
            let receipt = queues.receipts.insert(Receipt::default());
            let number = submit(queues, receipt);
            queues.expect(node, number, receipt);
            receipt
        });
        Work::waiting(self, receipt, extract)
    }

    fn with_queue<T>(&self, node: NodeId, body: impl FnOnce(&mut Queues) -> T) -> T {
        let mut queues = self.0.queues.borrow_mut();
        if self.admit(node).is_err() {
            queues.fail(node);
        }
        self.kick();
        body(&mut queues)
    }

    /// Tells a sleeping driver that there is something new to do or to wait for.
    fn kick(&self) {
        if let Some(driver) = self.0.driver.take() {
            driver.wake();
        }
    }
}

fn check_words(offset: u64, len: usize) {
    assert!((offset as usize | len).is_multiple_of(WORD), "network memory is used in whole words");
}
