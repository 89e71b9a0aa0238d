//! Private memory that threads read without a lock, and whose pages can be given back.
#![allow(unsafe_code)]

use std::io;
use std::ops::{Deref, Range};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use rustix::mm::{self, Advice, MapFlags, ProtFlags};
use rustix::param::page_size;

/// Words that start as zero. A page costs memory only from when it is written until it is
/// [cleared](Words::clear), and can be read at any time.
#[derive(Debug)]
pub struct Words(NonNull<[AtomicU32]>);

// SAFETY: the mapping belongs to no thread, and every access to it is atomic.
unsafe impl Send for Words {}
// SAFETY: as for `Send`.
unsafe impl Sync for Words {}

impl Words {
    /// Maps `len` words, which is not zero.
    pub fn new(len: usize) -> io::Result<Self> {
        let bytes = len.checked_mul(size_of::<AtomicU32>()).ok_or(io::ErrorKind::OutOfMemory)?;
        let (access, flags) =
            (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
        // SAFETY: a null address lets the kernel choose a range that nothing else uses.
        let base = unsafe { mm::mmap_anonymous(ptr::null_mut(), bytes, access, flags) }?;
        // SAFETY: the range was just mapped, and the advice changes none of its contents. A kernel
        // that refuses it has no huge pages to give anyway.
        let _ = unsafe { mm::madvise(base, bytes, Advice::LinuxNoHugepage) };
        let base = NonNull::new(base.cast()).expect("mmap does not map address zero");
        Ok(Self(NonNull::slice_from_raw_parts(base, len)))
    }

    /// Sets some words to zero, and gives the pages that they fill back to the kernel.
    pub fn clear(&self, range: Range<usize>) {
        let page = page_size() / size_of::<AtomicU32>();
        let start = range.start.next_multiple_of(page).min(range.end);
        let end = (range.end / page * page).max(start);
        let pages = &self[start..end];
        // SAFETY: these are whole pages of the mapping, which stays. To other threads it is as if
        // each word were stored, and they hold only references to atomics.
        let is_released = !pages.is_empty()
            && unsafe {
                mm::madvise(
                    pages.as_ptr().cast_mut().cast(),
                    size_of_val(pages),
                    Advice::LinuxDontNeed,
                )
            }
            .is_ok();
        let kept = if is_released { &[] } else { pages };
        let words = self[range.start..start].iter().chain(kept).chain(&self[end..range.end]);
        words.for_each(|word| word.store(0, Relaxed));
    }
}

impl Deref for Words {
    type Target = [AtomicU32];

    #[inline]
    fn deref(&self) -> &[AtomicU32] {
        // SAFETY: the mapping is aligned, any bits are a valid word, and it outlives the borrow.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Words {
    fn drop(&mut self) {
        // SAFETY: this is the range that was mapped, and no borrow of `self` remains.
        let unmapped = unsafe { mm::munmap(self.0.as_ptr().cast(), size_of_val(&**self)) };
        unmapped.expect("the range was mapped");
    }
}

#[test]
fn clearing_zeroes_the_words_asked_for_and_no_others() {
    const LEN: usize = 100_000;
    let words = Words::new(LEN).unwrap();
    for range in [0..0, 3..9, 0..LEN, 1000..70_000, 16_384..32_768, 99_999..LEN] {
        words.iter().for_each(|word| word.store(7, Relaxed));
        words.clear(range.clone());
        assert!((0..LEN).filter(|&place| words[place].load(Relaxed) == 0).eq(range));
    }
}
