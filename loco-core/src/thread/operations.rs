//! A thread's one-sided operations. Its CPU performs them on mapped memory, and the rest are queued.

use super::cpu::copy_out;
use super::handle::Thread;
use super::queues::{Queues, Request, ResultSlot, Target};
use super::work::{AckKey, Work, WorkId};
use crate::buffer::Buffer;
use crate::bug::Bug;
use crate::error::Unreachable;
use crate::fabric::{Atomic, DEVICE_MEMORY, Operation};
use crate::ids::{Address, NodeId, Participant};
use crate::memory::WORD;

/// The longest transfer between two regions.
const MAX_DIRECT_BYTES: usize = 1 << 30;

/// One-sided operations, on any node including this one.
impl Thread {
    /// Puts a copy of `bytes` at `to`. If the node is unreachable, the next wait or fence fails.
    #[inline(always)]
    pub fn put(&self, to: Address, bytes: &[u8]) -> WorkId {
        self.0.counters.puts.add(1);
        let Some(memory) = self.mapped(to.node) else { return self.stage_put(to, bytes) };
        if self.check_reachable(to.node).is_ok() {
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
        Work::ready(self.check_reachable(from.node).map(|()| copy_out(memory, from.offset, len)))
    }

    /// The bytes of some spans of `node`, one after another. On this node the CPU
    /// [reads](Thread::read) them, and on another each is a get.
    #[inline]
    #[doc(hidden)]
    pub fn read_all(
        &self,
        node: NodeId,
        spans: impl Iterator<Item = (Address, usize)> + Clone,
    ) -> Work<Buffer> {
        let (count, total) =
            spans.clone().fold((0, 0), |(count, total), (_, len)| (count + 1, total + len));
        self.0.counters.gets.add(if node == self.node() { 0 } else { count });
        if node == self.node() || self.is_mapped(node) {
            return Work::ready(self.check_reachable(node).map(|()| self.copy_spans(spans, total)));
        }
        let submit = |queues: &mut Queues, slot| {
            let (mut start, mut number) = (0, 0);
            for (from, len) in spans {
                check_words(from.offset, len);
                let into = Some(Target { slot, start, total });
                number = queues.submit(node, Request::Get { remote: from.offset, len, into });
                start += len;
            }
            number
        };
        self.expect(node, |slot| slot.bytes, submit)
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
    #[inline(always)]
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
            return self.wake_driver();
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
            if self.is_quiescent(node) {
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

impl Thread {
    #[inline]
    fn check_reachable(&self, node: NodeId) -> Result<(), Unreachable> {
        self.reach(node).inspect_err(|_| self.0.counters.errors.add(1))
    }

    #[inline(always)]
    fn atomic(&self, address: Address, atomic: Atomic) -> Work<u64> {
        match self.atomic_at_once(address, atomic) {
            Some(earlier) => Work::ready(earlier),
            None => self.stage_atomic(address, atomic),
        }
    }

    /// `None`, and nothing is done, unless the node is mapped.
    #[inline(always)]
    pub(crate) fn atomic_at_once(
        &self,
        address: Address,
        atomic: Atomic,
    ) -> Option<Result<u64, Unreachable>> {
        let (Address { node, offset: remote }, memory) = (address, self.mapped(address.node)?);
        self.0.counters.atomics.add(1);
        self.interleave();
        let earlier = self.check_reachable(node).map(|()| atomic.perform(memory, remote));
        // A finished atomic shows that earlier puts have landed. On x86 it is a full fence itself.
        if cfg!(target_arch = "x86_64") && earlier.is_ok() {
            self.0.unfenced_store.set(false);
        }
        self.memory_fence();
        Some(earlier)
    }

    fn stage_put(&self, to: Address, bytes: &[u8]) -> WorkId {
        check_words(to.offset, bytes.len());
        let number =
            self.with_queue(to.node, |queues| queues.submit_put(to.node, to.offset, bytes));
        WorkId { node: to.node, number }
    }

    fn stage_get(&self, from: Address, len: usize) -> Work<Buffer> {
        check_words(from.offset, len);
        self.expect(
            from.node,
            |slot| slot.bytes,
            |queues, slot| {
                queues.submit(
                    from.node,
                    Request::Get {
                        remote: from.offset,
                        len,
                        into: Some(Target { slot, start: 0, total: len }),
                    },
                )
            },
        )
    }

    fn stage_atomic(&self, Address { node, offset: remote }: Address, atomic: Atomic) -> Work<u64> {
        self.0.counters.atomics.add(1);
        check_words(remote, WORD);
        // An atomic on device memory does not cross the bus, so it does not push earlier puts over
        // it. A get does, and the fences keep the atomic between what is before and after it.
        let on_device = remote & DEVICE_MEMORY != 0 && !self.has_bug(Bug::DeviceAtomicsUnfenced);
        let submit = |queues: &mut Queues, slot| {
            if on_device {
                queues.hold_until_landed(node);
            }
            let number = queues.submit(node, Request::Atomic { remote, atomic, slot });
            if on_device {
                queues.submit(node, Request::Plain(Operation::RemoteFence));
            }
            number
        };
        self.expect(node, |slot| slot.word, submit)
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
        if self.check_reachable(node).is_ok() {
            self.0.queues.borrow_mut().port.post(node, operation);
        }
        WorkId { node, number: 0 }
    }

    /// Work that ends with the request whose number `submit` returns.
    fn expect<T>(
        &self,
        node: NodeId,
        extract: fn(ResultSlot) -> T,
        submit: impl FnOnce(&mut Queues, usize) -> u64,
    ) -> Work<T> {
        let slot = self.with_queue(node, |queues| {
            let slot = queues.results.insert(ResultSlot::default());
            let number = submit(queues, slot);
            queues.expect(node, number, slot);
            slot
        });
        Work::waiting(self, slot, extract)
    }

    fn with_queue<T>(&self, node: NodeId, body: impl FnOnce(&mut Queues) -> T) -> T {
        let mut queues = self.0.queues.borrow_mut();
        if self.check_reachable(node).is_err() {
            queues.fail(node);
        }
        self.wake_driver();
        body(&mut queues)
    }
}

fn check_words(offset: u64, len: usize) {
    assert!((offset as usize | len).is_multiple_of(WORD), "network memory is used in whole words");
}
