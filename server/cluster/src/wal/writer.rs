//! Appending to the log.
//!
//! After a sync has failed, nobody knows what the file holds, and a second sync might succeed without writing
//! anything. So the writer keeps all that is not synced in memory. After any failure it gives the segment up, and
//! writes that again into a new one, whose header says how much of the old one counts.

use std::io;
use std::sync::Arc;

use locokv_store::{Batch, Chunk, Stamp};
use parking_lot::Mutex;

use super::format::{BlockHead, Header, encode_block, encode_header, name_of};
use super::segments::{Segment, Segments};
use crate::disk::{ALIGNMENT, AlignedBuffer, Disk, DiskFile, check_room};
use crate::state::DiskId;

/// A block ends with the batch that takes it past this.
const BLOCK_BYTES: usize = 1 << 20;
/// So much is synced whether or not a cut needs it, which bounds the memory that it takes.
const UNSYNCED_BYTES: usize = 8 << 20;
const SEGMENT_BYTES: u64 = 64 << 20;
/// Overwriting zeros changes no metadata, which halves the time of a small sync.
const SMALL_BYTES: usize = 64 << 10;
const ZEROS_BYTES: usize = 1 << 20;

pub(super) struct Writer {
    directory: Arc<dyn Disk>,
    disk: DiskId,
    segments: Arc<Mutex<Segments>>,
    open: Option<OpenSegment>,
    /// What is not synced, and how much of that has been written.
    chunks: Vec<Chunk>,
    written_chunks: usize,
    buffer: AlignedBuffer,
}

struct OpenSegment {
    file: Box<dyn DiskFile>,
    /// With all that has been written.
    segment: Segment,
    synced_len: u64,
    /// How long the file may get before the free space is looked at again, and how far it has been written with zeros.
    granted_len: u64,
    zeroed_len: u64,
}

/// What is to follow the entries.
pub(super) struct Trailer {
    pub cut: Stamp,
    pub durable: Stamp,
    pub sizes: Option<Vec<u64>>,
}

/// How the log may use the disk.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub syncs_often: bool,
    /// What it must leave free.
    pub reserved_bytes: u64,
}

impl Writer {
    pub fn new(directory: Arc<dyn Disk>, disk: DiskId, segments: Arc<Mutex<Segments>>) -> Self {
        Self {
            directory,
            disk,
            segments,
            open: None,
            chunks: Vec::new(),
            written_chunks: 0,
            buffer: AlignedBuffer::default(),
        }
    }

    pub fn add(&mut self, chunks: Vec<Chunk>) {
        self.chunks.extend(chunks);
    }

    /// Forgets the entries that are not synced.
    pub fn drop_entries(&mut self) {
        (self.chunks, self.written_chunks) = (Vec::new(), 0);
    }

    /// Forgets the entries that are neither written nor needed.
    pub fn retain(&mut self, is_needed: impl Fn(Stamp) -> bool) {
        for chunk in &mut self.chunks[self.written_chunks..] {
            let (mut rest, mut kept) = (&chunk[..], Vec::new());
            while let (start, Some(batch)) = (rest, Batch::take(&mut rest)) {
                if is_needed(batch.head.stamp) {
                    kept.extend_from_slice(&start[..start.len() - rest.len()]);
                }
            }
            *chunk = Arc::new(kept);
        }
        self.chunks.retain(|chunk| !chunk.is_empty());
    }

    /// How much has been written since the last sync.
    pub fn unsynced_bytes(&self) -> u64 {
        self.open.as_ref().map_or(0, |open| open.segment.len - open.synced_len)
    }

    pub fn highest_unsynced(&self) -> Stamp {
        let batches = self.chunks.iter().flat_map(|chunk| Batch::all(chunk));
        batches.map(|batch| batch.head.stamp).max().unwrap_or_default()
    }

    /// Writes the entries. With a trailer, they are then on disk.
    pub fn write(&mut self, trailer: Option<Trailer>, usage: Usage) -> io::Result<()> {
        if trailer.is_none() && self.written_chunks == self.chunks.len() {
            return Ok(());
        }
        if self.open.as_ref().is_none_or(|open| open.synced_len >= SEGMENT_BYTES) {
            check_room(&*self.directory, usage.reserved_bytes + 2 * ALIGNMENT as u64)?;
            self.start_segment()?;
        }
        self.append(trailer, usage).inspect_err(|_| self.give_up_segment())
    }

    /// Syncs what has been written, so that the next segment need not repeat it. If that fails, it does.
    pub fn finish_segment(&mut self) {
        let Some(open) = self.open.as_mut().filter(|_| self.written_chunks > 0) else { return };
        if open.file.sync().is_ok() {
            open.synced_len = open.segment.len;
            self.segments.lock().add(open.segment);
            self.chunks.drain(..self.written_chunks);
        }
        self.give_up_segment();
    }

    /// Has whatever is not synced go to a new segment, and gives its number.
    pub fn start_segment(&mut self) -> io::Result<u64> {
        self.give_up_segment();
        let (number, last) = {
            let segments = self.segments.lock();
            (segments.next_number(), segments.all.last().copied())
        };
        let (previous_len, cut, highest) =
            last.map(|last| (last.len, last.cut, last.highest)).unwrap_or_default();
        let header = match last {
            // One with no block is made again, so that a failing disk does not gather them.
            Some(last) if last.len == ALIGNMENT as u64 => last.header,
            _ => Header { disk: self.disk, number, previous_len, cut, highest },
        };
        let (mut file, len) = (self.directory.create(&name_of(header.number))?, ALIGNMENT as u64);
        file.write_at(0, encode_header(&header, &mut self.buffer))?;
        file.persist()?;
        let segment = Segment::new(header, len);
        self.segments.lock().add(segment);
        self.open =
            Some(OpenSegment { file, segment, synced_len: len, granted_len: len, zeroed_len: len });
        Ok(header.number)
    }

    pub fn give_up_segment(&mut self) {
        if let Some(mut open) = self.open.take() {
            // Only to free the room. The next header says where it ends.
            let _ = open.file.truncate(open.synced_len);
        }
        self.written_chunks = 0;
    }

    fn append(&mut self, trailer: Option<Trailer>, usage: Usage) -> io::Result<()> {
        let Self { directory, open, chunks, buffer, .. } = self;
        let open = open.as_mut().expect("a segment is open");
        let mut head = BlockHead {
            synced_len: open.synced_len,
            cut: open.segment.cut,
            ..BlockHead::default()
        };
        let (mut batches, mut len) = (Vec::new(), 0);
        for chunk in &chunks[self.written_chunks..] {
            let mut rest = &chunk[..];
            while let (start, Some(batch)) = (rest, Batch::take(&mut rest)) {
                if len >= BLOCK_BYTES {
                    let block = encode_block(
                        (&open.segment.header, open.segment.len),
                        head,
                        &batches,
                        &[],
                        buffer,
                    );
                    open.write(&**directory, block, usage)?;
                    (batches, len) = (Vec::new(), 0);
                }
                open.segment.highest = open.segment.highest.max(batch.head.stamp);
                len += batches.push_mut(&start[..start.len() - rest.len()]).len();
            }
        }
        let mut sizes = Vec::new();
        if let Some(trailer) = &trailer {
            (head.cut, head.durable) = (head.cut.max(trailer.cut), trailer.durable);
            sizes = trailer
                .sizes
                .as_ref()
                .map_or(sizes, |sizes| postcard::to_stdvec(sizes).expect("they are plain data"));
        }
        (open.segment.cut, open.segment.highest) = (head.cut, open.segment.highest.max(head.cut));
        let block =
            encode_block((&open.segment.header, open.segment.len), head, &batches, &sizes, buffer);
        let is_small = block.len() <= SMALL_BYTES;
        open.write(&**directory, block, usage)?;
        self.written_chunks = chunks.len();
        if trailer.is_none() && open.segment.len - open.synced_len < UNSYNCED_BYTES as u64 {
            return Ok(());
        }
        if usage.syncs_often && is_small {
            open.write_zeros(&**directory, buffer, usage)?;
        }
        open.file.sync()?;
        open.synced_len = open.segment.len;
        let segments = &mut *self.segments.lock();
        segments.add(open.segment);
        segments.note_block(head);
        if let Some(sizes) = trailer.and_then(|trailer| trailer.sizes) {
            segments.sizes = Some((head.cut, sizes));
        }
        (self.chunks, self.written_chunks) = (Vec::new(), 0);
        Ok(())
    }
}

impl OpenSegment {
    fn write(&mut self, directory: &dyn Disk, block: &[u8], usage: Usage) -> io::Result<()> {
        let end = self.segment.len + block.len() as u64;
        if end > self.granted_len {
            check_room(directory, usage.reserved_bytes + block.len() as u64)?;
            self.granted_len = end + SMALL_BYTES as u64;
        }
        self.file.write_at(self.segment.len, block)?;
        self.segment.len = end;
        Ok(())
    }

    /// As many as the segment has bytes, so that a log which is seldom written stays short.
    fn write_zeros(
        &mut self,
        directory: &dyn Disk,
        buffer: &mut AlignedBuffer,
        usage: Usage,
    ) -> io::Result<()> {
        let (start, len) = (self.segment.len, ZEROS_BYTES.min(self.segment.len as usize));
        if start >= self.zeroed_len
            && check_room(directory, usage.reserved_bytes + 2 * len as u64).is_ok()
        {
            buffer.reset(len);
            self.file.write_at(start, buffer.padded(len))?;
            self.zeroed_len = start + len as u64;
            self.granted_len = self.granted_len.max(self.zeroed_len);
        }
        Ok(())
    }
}
