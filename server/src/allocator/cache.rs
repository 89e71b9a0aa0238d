//! A cache of freed blocks in front of mimalloc, for each thread that asks for one.
//!
//! mimalloc goes through all free blocks of a page before it reuses one. A script makes and frees hundreds of
//! blocks, and would so walk through megabytes that the CPU has not cached. Here the block that was freed last is
//! used first.
//!
//! Any block may enter any thread's cache, so all threads round a size up to its class. Those are mimalloc's own
//! classes, so the rounding costs memory only for blocks of up to 8 bytes.

#![expect(unsafe_code, reason = "an allocator hands out raw memory")]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::{copy_nonoverlapping, null_mut};

use libmimalloc_sys::{mi_free, mi_malloc};
use mimalloc::MiMalloc;

/// mimalloc aligns a block to this if its size is a multiple of it.
const ALIGNMENT: usize = 16;
const MAX_BLOCK_BYTES: usize = 16 << 10;
/// The most that a thread keeps of each class, which makes about 1 MiB in all.
const KEPT_BYTES: usize = 32 << 10;
const CLASSES: usize = Class::of_size(MAX_BLOCK_BYTES).index + 1;

/// The program's allocator.
pub struct Allocator;

/// While this lives, its thread keeps freed blocks.
pub(crate) struct ThreadCache(PhantomData<*const ()>);

/// Sizes rise in steps of 16 bytes up to 128, and then in four steps to each power of two.
#[derive(Clone, Copy, PartialEq)]
struct Class {
    index: usize,
    bytes: usize,
}

/// A stack of free blocks, each of which starts with the address of the next.
struct FreeList {
    first: Cell<*mut u8>,
    room_bytes: Cell<usize>,
}

thread_local! {
    // It has no destructor, so it is there for as long as the thread allocates.
    static LISTS: [FreeList; CLASSES] = const {
        [const { FreeList { first: Cell::new(null_mut()), room_bytes: Cell::new(0) } }; CLASSES]
    };
}

impl ThreadCache {
    pub fn new() -> Self {
        reset(KEPT_BYTES);
        Self(PhantomData)
    }

    /// Gives the blocks to mimalloc. Each could otherwise keep a whole page from the kernel.
    pub fn empty(&self) {
        reset(KEPT_BYTES);
    }
}

impl Drop for ThreadCache {
    fn drop(&mut self) {
        reset(0);
    }
}

// SAFETY: every block is mimalloc's. One whose layout has a class has that class's size, and is in one list only
// from when it is freed until it is handed out again.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = Class::of(layout) else {
            // SAFETY: it has the same contract.
            return unsafe { MiMalloc.alloc(layout) };
        };
        let cached = LISTS.with(|lists| lists[class.index].pop(class.bytes));
        // SAFETY: it has no precondition.
        cached.unwrap_or_else(|| unsafe { mi_malloc(class.bytes) }.cast())
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: these have the same contract, and a block has at least its layout's size.
        unsafe {
            if Class::of(layout).is_none() {
                return MiMalloc.alloc_zeroed(layout);
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives the block up, and it was made with this layout.
        unsafe {
            let keep = |class: Class| LISTS.with(|lists| lists[class.index].push(block, class));
            if !Class::of(layout).is_some_and(keep) {
                mi_free(block.cast());
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, old: Layout, new_bytes: usize) -> *mut u8 {
        // SAFETY: by the contract, the new layout is valid and the block was made with the old one.
        unsafe {
            let new = Layout::from_size_align_unchecked(new_bytes, old.align());
            match Class::of(new) {
                None => MiMalloc.realloc(block, old, new_bytes),
                class if class == Class::of(old) => block,
                Some(_) => {
                    let moved = self.alloc(new);
                    if !moved.is_null() {
                        copy_nonoverlapping(block, moved, new_bytes.min(old.size()));
                        self.dealloc(block, old);
                    }
                    moved
                }
            }
        }
    }
}

impl Class {
    #[inline(always)]
    fn of(layout: Layout) -> Option<Self> {
        let is_cached = layout.align() <= ALIGNMENT && layout.size() <= MAX_BLOCK_BYTES;
        is_cached.then(|| Self::of_size(layout.size()))
    }

    /// `bytes` is not 0.
    #[inline(always)]
    const fn of_size(bytes: usize) -> Self {
        let step_bits = ((bytes - 1) | 64).ilog2() as usize - 2;
        let steps = (bytes - 1) >> step_bits;
        Self { index: 4 * (step_bits - 4) + steps, bytes: (steps + 1) << step_bits }
    }
}

impl FreeList {
    #[inline(always)]
    fn pop(&self, block_bytes: usize) -> Option<*mut u8> {
        let block = Some(self.first.get()).filter(|block| !block.is_null())?;
        // SAFETY: `push` has written the address, and the block has been the list's since.
        let next = unsafe { block.cast::<*mut u8>().read() };
        loco_core::prefetch(next.addr());
        self.first.set(next);
        self.room_bytes.update(|room| room + block_bytes);
        Some(block)
    }

    /// Gives whether there was room for it.
    ///
    /// # Safety
    ///
    /// `block` is mimalloc's, has the list's class, and is not used otherwise.
    #[inline(always)]
    unsafe fn push(&self, block: *mut u8, class: Class) -> bool {
        let Some(room) = self.room_bytes.get().checked_sub(class.bytes) else { return false };
        // SAFETY: a block of any class is long enough and aligned for an address.
        unsafe { block.cast::<*mut u8>().write(self.first.replace(block)) };
        self.room_bytes.set(room);
        true
    }
}

/// Frees this thread's cached blocks, and gives each list so much room.
fn reset(room_bytes: usize) {
    LISTS.with(|lists| {
        for list in lists {
            while let Some(block) = list.pop(0) {
                // SAFETY: the block is mimalloc's, and was the list's alone.
                unsafe { mi_free(block.cast()) };
            }
            list.room_bytes.set(room_bytes);
        }
    });
}

#[cfg(test)]
mod tests {
    use libmimalloc_sys::{mi_good_size, mi_usable_size};

    use super::*;

    fn cached_blocks() -> usize {
        let count = |list: &FreeList| {
            let next = |block: &*mut u8| {
                // SAFETY: a listed block starts with the address of the next.
                (!block.is_null()).then(|| unsafe { block.cast::<*mut u8>().read() })
            };
            std::iter::successors(Some(list.first.get()), next).count() - 1
        };
        LISTS.with(|lists| lists.iter().map(count).sum())
    }

    fn make_and_free(count: usize, bytes: usize) -> Vec<*mut u8> {
        let layout = Layout::from_size_align(bytes, 1).unwrap();
        // SAFETY: each block is freed once, with its layout.
        unsafe {
            let blocks: Vec<_> = (0..count).map(|_| Allocator.alloc(layout)).collect();
            blocks.iter().for_each(|&block| Allocator.dealloc(block, layout));
            blocks
        }
    }

    #[test]
    fn a_class_has_one_size_and_that_is_what_mimalloc_would_give() {
        let mut sizes = [0; CLASSES];
        for bytes in 1..=MAX_BLOCK_BYTES {
            let class = Class::of_size(bytes);
            // SAFETY: it has no precondition.
            assert_eq!(class.bytes, unsafe { mi_good_size(bytes) }.max(ALIGNMENT), "{bytes}");
            assert!(
                [0, class.bytes].contains(&std::mem::replace(&mut sizes[class.index], class.bytes))
            );
        }
    }

    #[test]
    fn a_thread_keeps_a_bounded_stack_of_blocks_and_only_while_it_has_a_cache() {
        make_and_free(10, 100);
        assert_eq!(cached_blocks(), 0);
        let cache = ThreadCache::new();
        assert_eq!(make_and_free(10, 100).pop(), make_and_free(1, 110).pop());
        make_and_free(1000, 1024);
        make_and_free(10, MAX_BLOCK_BYTES + 1);
        assert_eq!(cached_blocks(), 10 + KEPT_BYTES / 1024);
        cache.empty();
        make_and_free(3, 8);
        assert_eq!(cached_blocks(), 3);
        drop(cache);
        make_and_free(3, 8);
        assert_eq!(cached_blocks(), 0);
    }

    #[test]
    fn blocks_are_aligned_and_apart_and_keep_their_bytes() {
        let step = (0..16usize, 0..3, 0..16u32, 1..1usize << 16, 0..8u32);
        locokv_testing::check(proptest::collection::vec(step, 200), |steps| {
            let _cache = ThreadCache::new();
            let mut held: [Option<(*mut u8, Layout)>; 16] = [None; 16];
            for (place, action, shift, bytes, alignment_bits) in steps {
                let (bytes, mark) = ((bytes >> shift).max(1), place as u8 + 1);
                let fresh = Layout::from_size_align(bytes, 1 << alignment_bits).unwrap();
                // SAFETY: each block is used within its layout, and not after it is freed.
                unsafe {
                    let has = |block: *mut u8, len, byte| {
                        std::slice::from_raw_parts(block, len).iter().all(|&each| each == byte)
                    };
                    let (block, layout) = match (held[place].take(), action) {
                        (None, 0) => {
                            let block = Allocator.alloc_zeroed(fresh);
                            assert!(has(block, bytes, 0));
                            (block, fresh)
                        }
                        (None, _) => (Allocator.alloc(fresh), fresh),
                        (Some((block, old)), 0) => {
                            let block = Allocator.realloc(block, old, bytes);
                            assert!(has(block, bytes.min(old.size()), mark));
                            (block, Layout::from_size_align(bytes, old.align()).unwrap())
                        }
                        (Some((block, old)), _) => {
                            assert!(has(block, old.size(), mark));
                            Allocator.dealloc(block, old);
                            continue;
                        }
                    };
                    let least = Class::of(layout).map_or(bytes, |class| class.bytes);
                    assert!(mi_usable_size(block.cast()) >= least);
                    assert!(block.addr().is_multiple_of(layout.align()));
                    block.write_bytes(mark, bytes);
                    held[place] = Some((block, layout));
                }
            }
            // SAFETY: each is freed once, with its layout.
            held.into_iter()
                .flatten()
                .for_each(|(block, layout)| unsafe { Allocator.dealloc(block, layout) });
        });
    }
}
