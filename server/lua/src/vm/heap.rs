//! Lua's allocator, which enforces the bound on its memory.

use std::alloc::{Layout, alloc, dealloc, realloc};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

use super::host::Host;
use crate::bounds::Bound;

/// Lua 5.1 stores nothing wider than a double or a pointer.
const ALIGNMENT: usize = 8;
/// One instruction on a string or a table of this size can take as long as thousands of others.
const LARGE_BYTES: usize = 128 << 10;

/// Lua passes this to the allocator, so it is also how a call from Lua finds its host.
pub(super) struct Heap {
    pub host: Host,
    used_bytes: Cell<usize>,
    large_blocks: Cell<usize>,
    limit_bytes: Cell<usize>,
    collect_at_bytes: Cell<usize>,
}

impl Heap {
    pub fn new(host: Host) -> Self {
        Self {
            host,
            used_bytes: Cell::new(0),
            large_blocks: Cell::new(0),
            limit_bytes: Cell::new(usize::MAX),
            collect_at_bytes: Cell::new(usize::MAX),
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.get()
    }

    pub fn has_large_blocks(&self) -> bool {
        self.large_blocks.get() > 0
    }

    /// Lets Lua have `bytes` more than it has now.
    pub fn allow(&self, bytes: usize) {
        self.limit_bytes.set(self.used_bytes().saturating_add(bytes));
        self.plan_collection();
    }

    /// Lua 5.1 does not collect garbage when an allocation fails, and by itself it waits until its
    /// memory has doubled. So a collection is due whenever half of the remaining room has gone.
    pub fn is_collection_due(&self) -> bool {
        self.used_bytes() > self.collect_at_bytes.get()
    }

    pub fn plan_collection(&self) {
        let room = self.limit_bytes.get().saturating_sub(self.used_bytes());
        self.collect_at_bytes.set(self.used_bytes() + (room / 2).max(LARGE_BYTES));
    }
}

/// A `lua_Alloc`. A refusal marks the run as failed, so catching Lua's error does not help a script.
///
/// # Safety
///
/// `heap` points to a [`Heap`]. `block` is null with an `old_bytes` of 0, or is a block of that size
/// that this function has given.
pub(super) unsafe extern "C" fn allocate(
    heap: *mut c_void,
    block: *mut c_void,
    old_bytes: usize,
    new_bytes: usize,
) -> *mut c_void {
    // SAFETY: by the contract.
    let heap = unsafe { &*heap.cast::<Heap>() };
    let used_bytes = (heap.used_bytes() - old_bytes).wrapping_add(new_bytes);
    // Nearly all calls make or free a small block.
    let is_small = (old_bytes | new_bytes) < LARGE_BYTES;
    if is_small && old_bytes > 0 && new_bytes == 0 {
        heap.used_bytes.set(used_bytes);
        // SAFETY: that is the layout that the block was made with.
        unsafe { dealloc(block.cast(), Layout::from_size_align_unchecked(old_bytes, ALIGNMENT)) };
        return null_mut();
    } else if is_small && old_bytes == 0 && new_bytes > 0 && used_bytes <= heap.limit_bytes.get() {
        // SAFETY: the size is small and not 0.
        let made = unsafe { alloc(Layout::from_size_align_unchecked(new_bytes, ALIGNMENT)) };
        if !made.is_null() {
            heap.used_bytes.set(used_bytes);
        }
        return made.cast();
    }
    // SAFETY: by the contract.
    unsafe { resize(heap, block, old_bytes, new_bytes) }
}

/// # Safety
///
/// As for [`allocate`].
#[inline(never)]
unsafe fn resize(
    heap: &Heap,
    block: *mut c_void,
    old_bytes: usize,
    new_bytes: usize,
) -> *mut c_void {
    let used_bytes = (heap.used_bytes() - old_bytes).saturating_add(new_bytes);
    let Ok(layout) = Layout::from_size_align(new_bytes, ALIGNMENT) else { return null_mut() };
    if new_bytes > old_bytes && used_bytes > heap.limit_bytes.get() {
        heap.host.bounds.reach(Bound::Memory);
        return null_mut();
    }
    // SAFETY: `old` is the layout that the block was made with, and nothing of size 0 is allocated.
    let moved = unsafe {
        let old = Layout::from_size_align_unchecked(old_bytes, ALIGNMENT);
        match (block.is_null(), new_bytes) {
            (true, 0) => null_mut(),
            (true, _) => alloc(layout),
            (false, 0) => {
                dealloc(block.cast(), old);
                null_mut()
            }
            (false, _) => realloc(block.cast(), old, new_bytes),
        }
    };
    if !moved.is_null() || new_bytes == 0 {
        heap.used_bytes.set(used_bytes);
        if (old_bytes | new_bytes) >= LARGE_BYTES {
            let [was, is] = [old_bytes, new_bytes].map(|bytes| usize::from(bytes >= LARGE_BYTES));
            heap.large_blocks.set(heap.large_blocks.get() + is - was);
        }
    }
    moved.cast()
}
