//! Network memory: a mapping that other processes or a NIC may change at any moment.
//!
//! No slice of its bytes is ever formed. Every access is an atomic access to one aligned word, so a copy
//! can be torn between words but is never a data race. Copies are relaxed: callers fence around
//! them, and validate them.
//!
//! ```text
//! 0            64                         HEADER_BYTES
//! | fence word | a sleep flag a thread    | staging, a block a queue | regions ...
//! ```
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Acquire, Relaxed},
};

use rustix::fs::{self, MemfdFlags, SealFlags};
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::ids::ThreadId;

pub(crate) const WORD: usize = 8;
pub(crate) const CACHE_LINE: u64 = 64;
pub(crate) const MAX_THREADS: usize = 127;
pub(crate) const HEADER_BYTES: u64 = (MAX_THREADS as u64 + 1) * CACHE_LINE;
/// A word that nobody writes. Getting it proves that the queue's earlier puts have landed.
pub(crate) const FENCE_WORD: u64 = 0;

pub(crate) const HUGE_PAGE: usize = 2 << 20;
/// Linux 6.1's advice to make huge pages now, which rustix lacks.
const MADV_COLLAPSE: libc::c_int = 25;
const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// The word that is non-zero while `thread` sleeps.
pub(crate) fn sleep_flag(thread: ThreadId) -> u64 {
    (u64::from(thread.0) + 1) * CACHE_LINE
}

/// A longer read or write asks for its cache lines ahead of time, by this far.
const AHEAD_BYTES: usize = 4 << 10;
const STEP_BYTES: usize = 256;

/// Starts loading the cache line at `address`, which need not be valid.
#[inline]
pub fn prefetch(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch does not fault, whatever the address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(ptr::without_provenance(address));
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch does not fault, whatever the address.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

#[derive(Debug)]
pub(crate) struct Memory {
    base: NonNull<u8>,
    len: usize,
    /// `None` for a peer's memory, and for pages that the host has set aside and might not give again.
    paging: Option<Paging>,
}

/// How memory of ours takes its pages, and gives them back.
#[derive(Debug)]
struct Paging {
    /// For each huge page's worth, whether [`Memory::expect_use`] has asked for it.
    is_taken: Box<[AtomicBool]>,
    take: libc::c_int,
    release: Advice,
}

// SAFETY: the mapping belongs to no thread, and every access to it is atomic.
unsafe impl Send for Memory {}
// SAFETY: as for `Send`.
unsafe impl Sync for Memory {}

impl Memory {
    /// Zeroed memory for this process alone, on huge pages where there are any.
    pub fn private(len: usize) -> io::Result<Self> {
        let len = len.next_multiple_of(HUGE_PAGE);
        // SAFETY: a null address lets the kernel choose a range that nothing else uses.
        let map = |flags| unsafe { mm::mmap_anonymous(ptr::null_mut(), len, READ_WRITE, flags) };
        if let Ok(base) = map(MapFlags::PRIVATE | MapFlags::HUGETLB) {
            return Ok(Self::from_mapping(base.cast(), len, Advice::LinuxHugepage));
        }
        let mut memory =
            Self::from_mapping(map(MapFlags::PRIVATE)?.cast(), len, Advice::LinuxHugepage);
        memory.set_paging(libc::MADV_POPULATE_WRITE, Advice::LinuxDontNeed);
        Ok(memory)
    }

    /// Zeroed memory of which little will be used.
    #[cfg(any(feature = "sim", feature = "rdma"))]
    pub fn sparse(len: usize) -> io::Result<Self> {
        // SAFETY: a null address lets the kernel choose a range that nothing else uses.
        let base =
            unsafe { mm::mmap_anonymous(ptr::null_mut(), len, READ_WRITE, MapFlags::PRIVATE) }?;
        Ok(Self::from_mapping(base.cast(), len, Advice::LinuxNoHugepage))
    }

    /// Zeroed memory, and the file through which another process can map it.
    pub fn shared(len: usize) -> io::Result<(Self, OwnedFd)> {
        let create = |extra| -> io::Result<_> {
            let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING | extra;
            let file = fs::memfd_create("loco", flags)?;
            fs::ftruncate(&file, len.next_multiple_of(HUGE_PAGE) as u64)?;
            fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
            Ok((Self::map(&file)?, file))
        };
        create(MemfdFlags::HUGETLB | MemfdFlags::HUGE_2MB).or_else(|_| {
            let (mut memory, file) = create(MemfdFlags::empty())?;
            memory.set_paging(MADV_COLLAPSE, Advice::LinuxRemove);
            Ok((memory, file))
        })
    }

    /// Maps a file that [`Memory::shared`] made.
    pub fn map(file: impl AsFd) -> io::Result<Self> {
        // A file that shrank under the mapping would turn a load into SIGBUS.
        if !fs::fcntl_get_seals(&file)?.contains(SealFlags::SHRINK) {
            return Err(io::Error::other("the memory file is not sealed"));
        }
        let len = fs::fstat(&file)?.st_size as usize;
        // A huge page can be mapped only at an address that is a multiple of its size.
        // SAFETY: the kernel chooses a spare range that nothing else uses. The file replaces a part
        // of it, and the parts before and after that are given back.
        let base = unsafe {
            let (room, none) = (len + HUGE_PAGE, ProtFlags::empty());
            let spare = mm::mmap_anonymous(ptr::null_mut(), room, none, MapFlags::PRIVATE)?;
            let before = spare.addr().next_multiple_of(HUGE_PAGE) - spare.addr();
            let (start, flags) = (spare.byte_add(before), MapFlags::SHARED | MapFlags::FIXED);
            let mapped = mm::mmap(start, len, READ_WRITE, flags, file, 0);
            // A failure may have left a hole in the middle, which is then no longer ours to unmap.
            if before > 0 {
                mm::munmap(spare, before)?;
            }
            mm::munmap(start.byte_add(len), HUGE_PAGE - before)?;
            mapped?
        };
        Ok(Self::from_mapping(base.cast(), len, Advice::LinuxHugepage))
    }

    /// Takes the pages of a range now. Shared memory so gets huge pages, which by default Linux gives
    /// to private memory only. That spares every process that maps it 511 of 512 page faults, and
    /// most TLB misses.
    pub fn expect_use(&self, offset: u64, len: u64) {
        let Some(Paging { is_taken, take, .. }) = &self.paging else { return };
        let pages = offset as usize / HUGE_PAGE..((offset + len) as usize).div_ceil(HUGE_PAGE);
        for (page, is_taken) in pages.clone().zip(is_taken.get(pages).unwrap_or_default()) {
            // Relaxed, since it only spares a second system call.
            if !is_taken.swap(true, Relaxed) {
                // The kernel collapses only a range of which some page exists.
                let first = std::hint::black_box(self.word((page * HUGE_PAGE) as u64));
                std::hint::black_box(first.load(Relaxed));
                // SAFETY: the range is inside the mapping, and the advice changes none of its
                // contents. If the kernel refuses, ordinary pages serve.
                unsafe { libc::madvise(first.as_ptr().cast(), HUGE_PAGE, *take) };
            }
        }
    }

    /// Gives the whole huge pages of a range back to the kernel. They may then read as zeros. No NIC
    /// may have them registered.
    pub fn release(&self, offset: u64, len: u64) {
        assert!(
            self.holds(offset, len as usize),
            "network memory is used in whole words, within bounds"
        );
        let pages = (offset as usize).div_ceil(HUGE_PAGE)..(offset + len) as usize / HUGE_PAGE;
        let Some(paging) = self.paging.as_ref().filter(|_| !pages.is_empty()) else { return };
        let first = self.word((pages.start * HUGE_PAGE) as u64).as_ptr();
        // SAFETY: the range is inside the mapping, which stays. Its words change as they do when a
        // peer writes them. If the kernel refuses, the pages stay as they are.
        let _ = unsafe { mm::madvise(first.cast(), pages.len() * HUGE_PAGE, paging.release) };
        paging.is_taken[pages].iter().for_each(|is_taken| is_taken.store(false, Relaxed));
    }

    fn set_paging(&mut self, take: libc::c_int, release: Advice) {
        let is_taken = (0..self.len / HUGE_PAGE).map(|_| AtomicBool::new(false)).collect();
        self.paging = Some(Paging { is_taken, take, release });
    }

    fn from_mapping(base: *mut u8, len: usize, pages: Advice) -> Self {
        // SAFETY: the range was just mapped, and the advice changes none of its contents. A kernel
        // without transparent huge pages refuses, and ordinary pages serve.
        let _ = unsafe { mm::madvise(base.cast(), len, pages) };
        let base = NonNull::new(base).expect("mmap does not map address zero");
        Self { base, len, paging: None }
    }

    #[cfg_attr(not(feature = "rdma"), expect(dead_code))]
    pub fn as_ptr(&self) -> *mut u8 {
        self.base.as_ptr()
    }

    #[cfg_attr(not(feature = "rdma"), expect(dead_code))]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn word(&self, offset: u64) -> &AtomicU64 {
        &self.words(offset, WORD)[0]
    }

    /// Loads a word. Later accesses stay after the load, as TSO has it.
    #[inline]
    pub fn load(&self, offset: u64) -> u64 {
        self.word(offset).load(Acquire)
    }

    #[inline(always)]
    pub fn read(&self, offset: u64, into: &mut [u8]) {
        if into.len() > AHEAD_BYTES {
            self.read_long(offset, into)
        } else {
            self.read_words(offset, into)
        }
    }

    /// As [`Memory::read`], but it does not clear a long vector's memory first.
    #[inline(always)]
    pub fn read_to_vec(&self, offset: u64, len: usize, into: &mut Vec<u8>) {
        if len > AHEAD_BYTES {
            into.clear();
            into.reserve_exact(len);
            return self.append_long_to_vec(offset, len, into);
        }
        if into.len() != len {
            into.resize(len, 0);
        }
        self.read_words(offset, into);
    }

    /// As [`Memory::read_to_vec`], behind what the vector has.
    #[inline(always)]
    pub fn append_to_vec(&self, offset: u64, len: usize, into: &mut Vec<u8>) {
        if len > AHEAD_BYTES {
            return self.append_long_to_vec(offset, len, into);
        }
        let start = into.len();
        into.resize(start + len, 0);
        self.read_words(offset, &mut into[start..]);
    }

    #[inline(never)]
    fn read_long(&self, offset: u64, into: &mut [u8]) {
        for ((start, _), part) in self.steps(offset, into.len()).zip(into.chunks_mut(STEP_BYTES)) {
            self.read_words(start, part);
        }
    }

    #[inline(never)]
    fn append_long_to_vec(&self, offset: u64, len: usize, into: &mut Vec<u8>) {
        into.reserve(len);
        for (start, len) in self.steps(offset, len) {
            let words = self.words(start, len).iter();
            into.extend(words.flat_map(|word| word.load(Relaxed).to_ne_bytes()));
        }
    }

    /// The offset and the length of each step of a long copy. It prefetches as it goes, since the hardware
    /// stops doing so at the end of each page.
    #[inline(always)]
    fn steps(&self, offset: u64, len: usize) -> impl Iterator<Item = (u64, usize)> {
        (0..len).step_by(STEP_BYTES).map(move |done| {
            let ahead = done + AHEAD_BYTES..len.min(done + AHEAD_BYTES + STEP_BYTES);
            ahead.step_by(CACHE_LINE as usize).for_each(|line| self.prefetch(offset + line as u64));
            (offset + done as u64, STEP_BYTES.min(len - done))
        })
    }

    // The compiler does not unroll loops of atomics by itself.
    #[inline(always)]
    fn read_words(&self, offset: u64, into: &mut [u8]) {
        let (fours, rest) = self.words(offset, into.len()).as_chunks::<4>();
        let (into_fours, into_rest) = into.as_chunks_mut().0.as_chunks_mut::<4>();
        let load = |word: &AtomicU64| word.load(Relaxed).to_ne_bytes();
        for ([first, second, third, fourth], into) in fours.iter().zip(into_fours) {
            *into = [load(first), load(second), load(third), load(fourth)];
        }
        rest.iter().zip(into_rest).take(3).for_each(|(word, into)| *into = load(word));
    }

    #[inline(always)]
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        if bytes.len() > AHEAD_BYTES {
            self.write_long(offset, bytes)
        } else {
            self.write_words(offset, bytes)
        }
    }

    #[inline(never)]
    fn write_long(&self, offset: u64, bytes: &[u8]) {
        for ((start, _), part) in self.steps(offset, bytes.len()).zip(bytes.chunks(STEP_BYTES)) {
            self.write_words(start, part);
        }
    }

    #[inline(always)]
    fn write_words(&self, offset: u64, bytes: &[u8]) {
        let (fours, rest) = self.words(offset, bytes.len()).as_chunks::<4>();
        let (from_fours, from_rest) = bytes.as_chunks().0.as_chunks::<4>();
        let store =
            |word: &AtomicU64, from: [u8; WORD]| word.store(u64::from_ne_bytes(from), Relaxed);
        for (words, from) in fours.iter().zip(from_fours) {
            (0..4).for_each(|place| store(&words[place], from[place]));
        }
        rest.iter().zip(from_rest).take(3).for_each(|(word, &from)| store(word, from));
    }

    #[inline]
    pub fn copy_to(&self, offset: u64, target: &Memory, target_offset: u64, len: usize) {
        for (from, to) in self.words(offset, len).iter().zip(target.words(target_offset, len)) {
            to.store(from.load(Relaxed), Relaxed);
        }
    }

    /// Writes only the words that are not zero yet, so that pages which were never used stay so.
    pub fn zero(&self, offset: u64, len: usize) {
        let written = self.words(offset, len).iter().filter(|word| word.load(Relaxed) != 0);
        written.for_each(|word| word.store(0, Relaxed));
    }

    /// Starts loading the cache line at `offset`.
    #[inline]
    pub fn prefetch(&self, offset: u64) {
        prefetch(self.cpu_address(offset));
    }

    #[inline]
    pub fn cpu_address(&self, offset: u64) -> usize {
        self.base.addr().get().wrapping_add(offset as usize)
    }

    /// Whether `len` bytes at `offset` are whole words inside the mapping.
    #[inline]
    pub fn holds(&self, offset: u64, len: usize) -> bool {
        let offset = offset as usize;
        (offset | len).is_multiple_of(WORD) && offset <= self.len && len <= self.len - offset
    }

    #[inline]
    fn words(&self, offset: u64, len: usize) -> &[AtomicU64] {
        assert!(self.holds(offset, len), "network memory is used in whole words, within bounds");
        let first = self.base.as_ptr().wrapping_add(offset as usize).cast::<AtomicU64>();
        // SAFETY: the words are aligned and inside a mapping that outlives the borrow of `self`,
        // and this process accesses them in no other way than as atomic words.
        unsafe { std::slice::from_raw_parts(first, len / WORD) }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: this is the range that was mapped, and no borrow of `self` remains.
        let unmapped = unsafe { mm::munmap(self.base.as_ptr().cast(), self.len) };
        unmapped.expect("the range was mapped");
    }
}
