//! A directory as snapshots and the log use it, so that a simulation can stand in for the disk.

use std::io::{self, Read, Seek, Write};
use std::path::Path;

/// Every write starts at a multiple of this, in the file and in memory, and is one long. So it can go past the page
/// cache, and shares no sector with what was synced before.
pub(crate) const ALIGNMENT: usize = 4096;
/// Snapshots and the log leave this much of the disk free. With none, the `membership` file could not be replaced,
/// and so no older file ever removed.
pub(crate) const HEADROOM_BYTES: u64 = 512 << 10;
pub(crate) const STREAM_BYTES: usize = 1 << 20;

pub(crate) trait Disk: Send + Sync {
    fn path(&self) -> &Path;

    /// The names of the files that start with `prefix`, without the unfinished ones.
    fn list(&self, prefix: &str) -> io::Result<Vec<String>>;

    fn open(&self, name: &str) -> io::Result<Box<dyn ReadSeek>>;

    /// A file that vanishes unless it is [persisted](DiskFile::persist).
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;

    /// Syncs what an earlier process has written to a file.
    fn sync(&self, name: &str) -> io::Result<()>;

    /// Removes a file if it exists. A failure is only logged.
    fn remove(&self, name: &str);

    fn free_bytes(&self) -> u64;
}

pub(crate) trait DiskFile: Send {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    fn truncate(&mut self, len: u64) -> io::Result<()>;

    fn sync(&mut self) -> io::Result<()>;

    /// Syncs the file, gives it its name, and syncs that.
    fn persist(&mut self) -> io::Result<()>;
}

pub(crate) trait ReadSeek: Read + Seek {}

impl<T: Read + Seek> ReadSeek for T {}

/// Bytes that start at a multiple of [`ALIGNMENT`] in memory.
#[derive(Default)]
pub(crate) struct AlignedBuffer {
    bytes: Vec<u8>,
    start: usize,
}

/// Writes a file from its start, in aligned pieces.
pub(crate) struct FileStream<'a> {
    disk: &'a dyn Disk,
    file: &'a mut dyn DiskFile,
    buffer: AlignedBuffer,
    offset: u64,
}

/// Fails as a full disk does, unless it has room for `bytes` and the headroom.
pub(crate) fn check_room(disk: &dyn Disk, bytes: u64) -> io::Result<()> {
    match disk.free_bytes() < bytes + HEADROOM_BYTES {
        true => Err(rustix::io::Errno::NOSPC.into()),
        false => Ok(()),
    }
}

impl AlignedBuffer {
    /// Empties it, and makes it take at least `capacity` bytes with their padding.
    pub fn reset(&mut self, capacity: usize) {
        let needed = capacity + 2 * ALIGNMENT;
        if !(needed..=needed.max(4 * STREAM_BYTES)).contains(&self.bytes.capacity()) {
            self.bytes = Vec::with_capacity(needed);
            self.start = self.bytes.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        }
        self.bytes.resize(self.start, 0);
    }

    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        assert!(
            bytes.len() <= self.bytes.capacity() - self.bytes.len(),
            "growing would move the bytes"
        );
        self.bytes.extend_from_slice(bytes);
    }

    /// Adds zeros up to `len`, and on to the next multiple of the alignment.
    pub fn padded(&mut self, len: usize) -> &mut [u8] {
        self.bytes.resize(self.start + self.len().max(len).next_multiple_of(ALIGNMENT), 0);
        &mut self.bytes[self.start..]
    }
}

impl<'a> FileStream<'a> {
    pub fn new(disk: &'a dyn Disk, file: &'a mut dyn DiskFile) -> Self {
        let mut buffer = AlignedBuffer::default();
        buffer.reset(STREAM_BYTES);
        Self { disk, file, buffer, offset: 0 }
    }

    pub fn finish(mut self) -> io::Result<()> {
        let len = self.offset + self.buffer.len() as u64;
        self.write_buffer()?;
        self.file.truncate(len)
    }

    fn write_buffer(&mut self) -> io::Result<()> {
        let bytes = self.buffer.padded(0);
        check_room(self.disk, bytes.len() as u64)?;
        self.file.write_at(self.offset, bytes)?;
        self.offset += bytes.len() as u64;
        self.buffer.reset(STREAM_BYTES);
        Ok(())
    }
}

impl Write for FileStream<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() == STREAM_BYTES {
            self.write_buffer()?;
        }
        let len = bytes.len().min(STREAM_BYTES - self.buffer.len());
        self.buffer.extend(&bytes[..len]);
        Ok(len)
    }

    /// Only [`FileStream::finish`] can write a part of a piece.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
