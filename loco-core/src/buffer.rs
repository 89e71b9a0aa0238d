//! Private byte buffers, recycled within a thread so that a get allocates nothing.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

const POOLED_BUFFERS: usize = 512;
const POOLED_CAPACITY: usize = 16 << 10;

thread_local! {
    static POOL: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// A private copy of bytes, whose allocation returns to its thread's pool.
#[derive(Debug, Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    /// An empty buffer from the pool.
    #[inline(always)]
    pub fn new() -> Self {
        let mut buffer = Self::recycled();
        buffer.clear();
        buffer
    }

    /// Frees the buffers in this thread's pool.
    #[doc(hidden)]
    pub fn empty_pool() {
        drop(POOL.take());
    }

    /// `len` bytes that the caller will overwrite.
    #[inline(always)]
    #[doc(hidden)]
    pub fn to_fill(len: usize) -> Self {
        if len > POOLED_CAPACITY {
            return Self(vec![0; len]);
        }
        let mut buffer = Self::recycled();
        buffer.resize(len, 0);
        buffer
    }

    #[inline(always)]
    fn recycled() -> Self {
        Self(POOL.with_borrow_mut(Vec::pop).unwrap_or_default())
    }
}

impl Drop for Buffer {
    #[inline(always)]
    fn drop(&mut self) {
        if (1..=POOLED_CAPACITY).contains(&self.0.capacity()) {
            // The pool is gone if the thread is ending, and the buffer is then simply freed.
            let _ = POOL.try_with(|pool| {
                let mut pool = pool.borrow_mut();
                if pool.len() < POOLED_BUFFERS {
                    pool.push(std::mem::take(&mut self.0));
                }
            });
        }
    }
}

impl Deref for Buffer {
    type Target = Vec<u8>;

    #[inline(always)]
    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Buffer {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}
