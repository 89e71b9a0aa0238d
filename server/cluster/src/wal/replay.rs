//! Making partitions again from their sources on this node's disk.
//!
//! Only the last state of each key is loaded, so whatever fitted in memory fits again, and the order of the log does
//! not matter. A first pass over the log finds each key's last entry. Then come the log's pages, the items of the
//! snapshot that have no entry, and the log's keys. If the first pass would take too much memory, it leaves some
//! partitions for another round.

use std::io::{self, Seek, SeekFrom};

use hashbrown::HashMap;
use hashbrown::hash_table::{Entry, HashTable};
use locokv_store::{BatchHead, Database, Epoch, Item, LogEntry, Logged, PARTITIONS, Partition};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::format::name_of;
use super::log::Wal;
use super::reader::{Entries, Reader, invalid};
use super::segments::Segment;
use crate::data_dir::refusal;
use crate::fatal::Fatal;
use crate::snapshot::{self, Block};
use crate::state::{PartitionSet, SaveId, Source, Span};

/// The log's items of one partition are loaded together once they come to this much.
const GATHERED_BYTES: usize = 16 << 10;

/// Takes what is replayed. A partition's pages come before its keys.
pub(crate) trait Destination {
    /// What tells the item's hash from others in its partition.
    fn tag_of(&self, item: &Item<'_>) -> u32;

    async fn add(&mut self, partition: Partition, items: &[Item<'_>]);

    /// So many more bytes have been read.
    async fn advance(&mut self, bytes: u64);
}

/// Partitions whose sources have the same snapshot, or none.
pub(crate) struct Replay<'a> {
    wal: &'a Wal,
    snapshot: Option<SaveId>,
    wanted: PartitionSet,
    /// By partition.
    spans: Vec<Vec<Span>>,
    segments: Vec<Segment>,
    seed: u64,
}

/// What the log says of some partitions.
struct Changes {
    partitions: PartitionSet,
    /// By partition.
    of: Vec<PartitionChanges>,
    /// A bit for each entry of the log, in order: whether it is the last of its key.
    is_last: Vec<u64>,
    has_pages: bool,
    /// What the tables of keys take.
    bytes: usize,
}

#[derive(Default)]
struct PartitionChanges {
    keys: HashTable<LastEntry>,
    /// The last epoch that began by dropping all keys with a tag.
    resets: HashMap<u32, Epoch>,
    /// By database: the last flush's epoch, and its number there.
    flushes: [(Epoch, u32); Database::COUNT],
}

struct LastEntry {
    /// 96 bits of a hash of its key, with a seed that no client knows.
    name: [u32; 3],
    epoch: u32,
    turn: u64,
    place: u64,
}

impl<'a> Replay<'a> {
    pub fn new(wal: &'a Wal, snapshot: Option<SaveId>, sources: &[(Partition, &Source)]) -> Self {
        let (all, mut spans) = (wal.segments.lock(), vec![Vec::new(); PARTITIONS]);
        for &(partition, source) in sources {
            spans[partition.index()] =
                source.spans.iter().map(|&span| all.complete_part(span)).collect();
        }
        let is_needed =
            |segment: &&Segment| spans.iter().flatten().any(|span| span.overlaps(&segment.span()));
        let segments = all.all.iter().filter(is_needed).copied().collect();
        let wanted = sources.iter().map(|&(partition, _)| partition).collect();
        Self { wal, snapshot, wanted, spans, segments, seed: rand::random() }
    }

    /// How much one round reads.
    pub fn bytes(&self) -> u64 {
        let len = |save: SaveId| self.wal.directory.open(&save.to_string())?.seek(SeekFrom::End(0));
        let log_bytes: u64 = self.segments.iter().map(|segment| segment.len).sum();
        self.snapshot.and_then(|save| len(save).ok()).unwrap_or(0) + 2 * log_bytes
    }

    /// Its tables take about `memory_bytes`. Fails only if a file does.
    pub async fn run(
        &self,
        memory_bytes: usize,
        destination: &mut impl Destination,
    ) -> Result<(), Fatal> {
        let mut left = self.wanted;
        while !left.is_empty() {
            // Each round counts for its part of the partitions. The first does not know that yet.
            let is_first = left == self.wanted;
            let changes =
                self.find_changes(left, memory_bytes, (is_first.into(), 1), destination).await?;
            let share =
                (changes.partitions.iter().count() as u64, self.wanted.iter().count() as u64);
            if changes.has_pages {
                self.load_entries(&changes, true, (0, 1), destination).await?;
            }
            if let Some(save) = self.snapshot {
                let loading = self.load_snapshot(save, &changes, share, destination).await;
                loading.map_err(|cause| {
                    refusal(&self.wal.directory.path().join(save.to_string()), cause)
                })?;
            }
            self.load_entries(&changes, false, share, destination).await?;
            left.remove_all(&changes.partitions);
        }
        Ok(())
    }

    async fn find_changes<D: Destination>(
        &self,
        partitions: PartitionSet,
        memory_bytes: usize,
        share: (u64, u64),
        destination: &mut D,
    ) -> Result<Changes, Fatal> {
        let of = (0..PARTITIONS).map(|_| PartitionChanges::default()).collect();
        let (mut changes, mut place) =
            (Changes { partitions, of, is_last: Vec::new(), has_pages: false, bytes: 0 }, 0);
        let visit = async |_: &mut D, entries: &mut Entries<'_>| {
            for (head, entry) in entries {
                self.note(&mut changes, head, entry, place);
                place += 1;
            }
            while changes.bytes > memory_bytes && changes.partitions.iter().nth(1).is_some() {
                let count = changes.partitions.iter().count();
                let later: PartitionSet = changes.partitions.iter().skip(count * 7 / 8).collect();
                later.iter().for_each(|partition| {
                    changes.bytes -=
                        std::mem::take(&mut changes.of[partition.index()]).keys.allocation_size()
                });
                changes.partitions.remove_all(&later);
            }
        };
        self.read_log(share, destination, visit).await?;
        changes.is_last = vec![0; place.div_ceil(64) as usize];
        for last in changes.of.iter().flat_map(|own| &own.keys) {
            changes.is_last[last.place as usize / 64] |= 1 << (last.place % 64);
        }
        Ok(changes)
    }

    #[inline]
    fn note(&self, changes: &mut Changes, head: BatchHead, entry: LogEntry<'_>, place: u64) {
        let counts = |partition: Partition| {
            self.spans[partition.index()].iter().any(|span| span.contains(head.stamp))
        };
        match entry.change {
            Logged::Flush(flushed) => {
                for partition in changes.partitions.iter().filter(|&partition| counts(partition)) {
                    for database in
                        Database::all().filter(|&each| flushed.is_none_or(|one| one == each))
                    {
                        let last = &mut changes.of[partition.index()].flushes[database.index()];
                        *last = (head.stamp.epoch, head.flushes).max(*last);
                    }
                }
            }
            _ if !(changes.partitions.contains(entry.partition) && counts(entry.partition)) => {}
            Logged::Reset { tag } => {
                let last = changes.of[entry.partition.index()].resets.entry(tag).or_default();
                *last = head.stamp.epoch.max(*last);
            }
            Logged::Put(item) | Logged::Delete(item) => {
                changes.has_pages |= item.part.is_page();
                let (name, epoch) = (self.name_of(&item), head.stamp.epoch.0 as u32);
                let new = LastEntry { name, epoch, turn: entry.turn, place };
                let keys = &mut changes.of[entry.partition.index()].keys;
                let before = keys.allocation_size();
                match keys.entry(hash_of(name), |last| last.name == name, |last| hash_of(last.name))
                {
                    Entry::Vacant(vacant) => _ = vacant.insert(new),
                    Entry::Occupied(last)
                        if (last.get().epoch, last.get().turn) > (epoch, new.turn) => {}
                    Entry::Occupied(last) => *last.into_mut() = new,
                }
                changes.bytes += keys.allocation_size() - before;
            }
        }
    }

    async fn load_snapshot(
        &self,
        save: SaveId,
        changes: &Changes,
        (part, whole): (u64, u64),
        destination: &mut impl Destination,
    ) -> io::Result<()> {
        let mut reader = snapshot::open(&*self.wal.directory, &save.to_string())?;
        while let Some(Block { partition, mut items, bytes }) = reader.next_block()? {
            if changes.partitions.contains(partition) {
                let own = &changes.of[partition.index()];
                let is_logged =
                    |name| own.keys.find(hash_of(name), |last| last.name == name).is_some();
                items.retain(|item| {
                    (own.keys.is_empty() || !is_logged(self.name_of(item)))
                        && own.keeps(item, Default::default(), destination)
                });
                destination.add(partition, &items).await;
            }
            destination.advance(bytes as u64 * part / whole).await;
        }
        Ok(())
    }

    /// Loads the last entries of either the pages or the keys.
    async fn load_entries<D: Destination>(
        &self,
        changes: &Changes,
        are_pages: bool,
        share: (u64, u64),
        destination: &mut D,
    ) -> Result<(), Fatal> {
        let (mut gathered, mut place) = (vec![Vec::new(); PARTITIONS], 0);
        let visit = async |destination: &mut D, entries: &mut Entries<'_>| {
            for (head, LogEntry { partition, change, .. }) in entries {
                let is_last = changes.is_last[place / 64] >> (place % 64) & 1 == 1;
                place += 1;
                if let (true, Logged::Put(item)) = (is_last, change)
                    && item.part.is_page() == are_pages
                    && changes.of[partition.index()].keeps(
                        &item,
                        (head.stamp.epoch, head.flushes),
                        destination,
                    )
                {
                    let bytes = &mut gathered[partition.index()];
                    item.encode(bytes);
                    if bytes.len() >= GATHERED_BYTES {
                        add_encoded(destination, partition, bytes).await;
                        bytes.clear();
                    }
                }
            }
        };
        self.read_log(share, destination, visit).await?;
        for (partition, bytes) in
            Partition::all().zip(gathered).filter(|(_, bytes)| !bytes.is_empty())
        {
            add_encoded(destination, partition, &bytes).await;
        }
        Ok(())
    }

    /// Shows `visit` the entries of each block.
    async fn read_log<D: Destination>(
        &self,
        (part, whole): (u64, u64),
        destination: &mut D,
        mut visit: impl AsyncFnMut(&mut D, &mut Entries<'_>),
    ) -> Result<(), Fatal> {
        for segment in &self.segments {
            let name = name_of(segment.header.number);
            let reading = async {
                let (mut reader, mut offset) =
                    (Reader::new(self.wal.directory.open(&name)?, Some(segment.len))?, 0);
                while let Some(block) = reader.next_block()? {
                    let mut entries = Entries::new(block.batches);
                    visit(destination, &mut entries).await;
                    if !entries.is_at_end() {
                        return Err(invalid("it is corrupt"));
                    }
                    let before = std::mem::replace(&mut offset, reader.offset());
                    destination.advance((offset - before) * part / whole).await;
                }
                io::Result::Ok(())
            };
            reading
                .await
                .map_err(|cause| refusal(&self.wal.directory.path().join(&name), cause))?;
        }
        Ok(())
    }

    #[inline]
    fn name_of(&self, item: &Item<'_>) -> [u32; 3] {
        let kind = 2 * item.database.index() as u64 + u64::from(item.part.is_page());
        let hash =
            xxh3_128_with_seed(item.key, self.seed ^ kind.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        [hash as u32, (hash >> 32) as u32, (hash >> 64) as u32]
    }
}

impl PartitionChanges {
    /// Whether no flush and no reset has followed an item of this epoch, and after so many of its flushes.
    #[inline]
    fn keeps(
        &self,
        item: &Item<'_>,
        written: (Epoch, u32),
        destination: &impl Destination,
    ) -> bool {
        written >= self.flushes[item.database.index()]
            && (self.resets.is_empty()
                || self
                    .resets
                    .get(&destination.tag_of(item))
                    .is_none_or(|&reset| written.0 >= reset))
    }
}

#[inline]
fn hash_of([low, high, _]: [u32; 3]) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

async fn add_encoded(destination: &mut impl Destination, partition: Partition, mut bytes: &[u8]) {
    let items: Vec<_> = std::iter::from_fn(|| Item::decode(&mut bytes)).collect();
    destination.add(partition, &items).await;
}
