//! What this node's segments hold between them.

use std::collections::BTreeMap;
use std::io;

use locokv_store::{Batch, Epoch, PARTITIONS, Stamp};

use super::format::{BlockHead, Header, PREFIX, name_of, number_of};
use super::reader::{Reader, invalid};
use crate::data_dir::refusal;
use crate::disk::Disk;
use crate::fatal::Fatal;
use crate::state::{ClusterState, DiskId, Span, node_of};

/// Only what is synced.
#[derive(Clone, Default)]
pub(super) struct Segments {
    /// Oldest first.
    pub all: Vec<Segment>,
    /// The last cut of each epoch.
    cuts: BTreeMap<Epoch, u64>,
    /// The last cut that every member is known to have synced.
    pub durable: Stamp,
    /// How much memory each partition took, and at which cut.
    pub sizes: Option<(Stamp, Vec<u64>)>,
}

#[derive(Clone, Copy)]
pub(super) struct Segment {
    pub header: Header,
    pub len: u64,
    /// Of this one and all before: the last cut, and the highest stamp of a cut or an entry.
    pub cut: Stamp,
    pub highest: Stamp,
}

impl Segment {
    pub fn new(header: Header, len: u64) -> Self {
        Self { header, len, cut: header.cut, highest: header.highest }
    }

    /// The stamps that its entries and cuts may have.
    pub fn span(&self) -> Span {
        Span { first: self.header.cut.next(), last: self.highest }
    }
}

impl Segments {
    /// Reads them all. Fails unless each is whole up to its tail and this node's own, and none that `cluster_state`
    /// needs is missing.
    pub fn check_all(
        directory: &dyn Disk,
        disk: DiskId,
        cluster_state: &ClusterState,
    ) -> Result<Self, Fatal> {
        let names = directory.list(PREFIX).map_err(|cause| refusal(directory.path(), cause))?;
        let mut numbers: Vec<_> = names.iter().filter_map(|name| number_of(name)).collect();
        numbers.sort_unstable();
        let refuse = |number, problem| refusal(&directory.path().join(name_of(number)), problem);
        let mut headers = Vec::new();
        for &number in &numbers {
            headers
                .push(read_header(directory, disk, number).map_err(|cause| refuse(number, cause))?);
        }
        let (mut segments, needed) = (Self::default(), spans_on(cluster_state, disk));
        for (place, header) in headers.iter().enumerate() {
            let missing = Span { first: segments.last_cut().next(), last: header.highest };
            let follows = header.number == segments.next_number();
            if !follows && needed.iter().any(|span| span.overlaps(&missing)) {
                return Err(refuse(header.number - 1, invalid("it is missing")));
            }
            let next = headers.get(place + 1).filter(|next| next.number == header.number + 1);
            let read = segments.read(directory, header.number, next.map(|next| next.previous_len));
            read.map_err(|cause| refuse(header.number, cause))?;
        }
        let saves =
            cluster_state.view.sources.all_on(disk).filter(|(_, source)| !source.spans.is_empty());
        let mut ends = saves.filter_map(|(_, source)| cluster_state.save(source.snapshot?)?.end);
        if ends.any(|end| end > segments.last_cut()) {
            let problem =
                "the last save needs more of the log: a file is missing or has been cut short";
            return Err(refusal(&directory.path().join(format!("{PREFIX}*")), problem));
        }
        // What a process has left in the page cache must not count now and be gone after a power cut.
        if let Some(&last) = numbers.last() {
            directory.sync(&name_of(last)).map_err(|cause| refuse(last, cause))?;
        }
        Ok(segments)
    }

    pub fn next_number(&self) -> u64 {
        self.all.last().map_or(1, |last| last.header.number + 1)
    }

    pub fn last_cut(&self) -> Stamp {
        self.all.last().map(|last| last.cut).unwrap_or_default()
    }

    /// The last cut of each epoch, from that of the last durable one on.
    pub fn recent_cuts(&self) -> Vec<Stamp> {
        let cuts = self.cuts.range(self.durable.epoch..);
        cuts.map(|(&epoch, &interval)| Stamp { epoch, interval }).collect()
    }

    pub fn add(&mut self, segment: Segment) {
        self.all.pop_if(|last| last.header.number == segment.header.number);
        self.note_cut(segment.cut);
        self.all.push(segment);
    }

    pub fn note_block(&mut self, head: BlockHead) {
        self.note_cut(head.cut);
        self.durable = self.durable.max(head.durable);
    }

    /// The part of `span` for which the log has all entries.
    pub fn complete_part(&self, span: Span) -> Span {
        let cut = self.cuts.range(..=span.last.epoch).next_back();
        let cut = cut.map(|(&epoch, &interval)| Stamp { epoch, interval }).unwrap_or_default();
        Span { last: span.last.min(cut), ..span }
    }

    /// Forgets the segments that have none of the `needed` stamps, and gives their numbers.
    pub fn take_unneeded(&mut self, needed: &[Span]) -> Vec<u64> {
        // The last one stays, to say how far the log has come.
        let older = ..self.all.len().saturating_sub(1);
        let is_unneeded =
            |segment: &mut Segment| !needed.iter().any(|span| span.overlaps(&segment.span()));
        self.all.extract_if(older, is_unneeded).map(|segment| segment.header.number).collect()
    }

    fn note_cut(&mut self, cut: Stamp) {
        let last = self.cuts.entry(cut.epoch).or_default();
        *last = cut.interval.max(*last);
    }

    fn read(
        &mut self,
        directory: &dyn Disk,
        number: u64,
        known_len: Option<u64>,
    ) -> io::Result<()> {
        let mut reader = Reader::new(directory.open(&name_of(number))?, known_len)?;
        let mut segment = Segment::new(reader.header(), 0);
        self.note_cut(segment.cut);
        while let Some(block) = reader.next_block()? {
            let stamps = Batch::all(block.batches).map(|batch| batch.head.stamp);
            (segment.cut, segment.highest) =
                (block.head.cut, stamps.fold(segment.highest.max(block.head.cut), Stamp::max));
            self.note_block(block.head);
            if !block.sizes.is_empty() {
                let sizes = postcard::from_bytes(block.sizes)
                    .ok()
                    .filter(|sizes: &Vec<u64>| sizes.len() == PARTITIONS);
                self.sizes = Some((block.head.cut, sizes.ok_or_else(|| invalid("it is corrupt"))?));
            }
        }
        self.add(Segment { len: reader.offset(), ..segment });
        Ok(())
    }
}

/// The stamps of the entries that `cluster_state` or any later one can need.
pub(super) fn needed_spans(disk: DiskId, cluster_state: &ClusterState) -> Vec<Span> {
    let mut needed = spans_on(cluster_state, disk);
    needed.push(Span::open(
        cluster_state.saves.last().map(|save| save.start.next()).unwrap_or_default(),
    ));
    // A copy that is being made will start from what it has logged.
    for placement in cluster_state.view.placements.iter() {
        let own = placement.replicas.iter().find(|replica| replica.node == node_of(disk));
        let unfinished = own.filter(|replica| !replica.is_whole || placement.is_loading());
        needed.extend(unfinished.map(|replica| Span::open(Stamp::start_of(replica.since))));
    }
    needed
}

fn read_header(directory: &dyn Disk, disk: DiskId, number: u64) -> io::Result<Header> {
    let header = Reader::new(directory.open(&name_of(number))?, None)?.header();
    if header.disk != disk {
        Err(invalid("it is from another `data_dir`"))
    } else if header.number != number || number == 0 {
        Err(invalid(format!("it was written as {}", name_of(header.number))))
    } else {
        Ok(header)
    }
}

fn spans_on(cluster_state: &ClusterState, disk: DiskId) -> Vec<Span> {
    let sources = cluster_state.view.sources.all_on(disk);
    let mut spans: Vec<_> = sources.flat_map(|(_, source)| source.spans.iter().copied()).collect();
    spans.sort_unstable();
    spans.dedup();
    spans
}
