//! The `membership` file: Raft's vote and log, and the ledger. It is small, and is replaced whole.
//!
//! ```text
//! | "LOCOKVMB" | format: u32 | postcard encoding of `Stored` | XXH3 of all before: u64 |
//! ```

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use loco_core::NodeId;
use openraft::{EmptyNode, Entry, EntryPayload, LogId, Membership, StoredMembership, Vote};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{Types, format_1};
use crate::config::Config;
use crate::data_dir::DataDir;
use crate::fatal::Fatal;
use crate::membership::ledger::{DiskId, Group, Ledger};
use crate::membership::snapshots::{self, FileSizes};
use crate::snapshot::SaveId;

const FILE: &str = "membership";
const MAGIC: [u8; 8] = *b"LOCOKVMB";
const FORMAT: u32 = 2;
const RETRY: Duration = Duration::from_millis(500);

/// Without a directory it is kept in memory only.
pub(in crate::membership) struct Journal {
    /// The version of the ledger in the file when the process started.
    pub first_version: u64,
    stored: Mutex<Stored>,
    /// Its lock is held while the file is written.
    directory: Option<Mutex<Arc<DataDir>>>,
    /// These two are only polled, and publish no other memory, so relaxed access will do.
    is_stalled: AtomicBool,
    stored_version: AtomicU64,
}

#[derive(Serialize, Deserialize)]
pub(in crate::membership) struct Stored {
    pub(super) owner: Owner,
    pub disk: DiskId,
    pub group: Option<Arc<Group>>,
    pub(super) vote: Option<Vote<DiskId>>,
    pub(super) log: BTreeMap<u64, Entry<Types>>,
    pub(super) purged: Option<LogId<DiskId>>,
    pub(super) applied: Option<LogId<DiskId>>,
    pub(super) voters: StoredMembership<DiskId, EmptyNode>,
    pub ledger: Arc<Ledger>,
}

/// The settings that the file was written under.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Owner {
    cluster_name: String,
    node: NodeId,
    nodes: Vec<NodeId>,
}

impl Journal {
    /// Checks all that the directory holds, before it changes any of it.
    pub fn open(
        config: &Config,
        directory: Option<Arc<DataDir>>,
    ) -> Result<(Self, FileSizes), Fatal> {
        let (node, nodes) = (config.cluster.node, config.cluster.nodes());
        let owner = Owner { cluster_name: config.cluster_name.clone(), node, nodes };
        let found =
            directory.as_deref().map(|directory| load(directory, &owner)).transpose()?.flatten();
        let disk = rand::random::<u64>() << 8 | u64::from(node.0);
        let stored = found.unwrap_or_else(|| Stored::new(owner, disk, None));
        let mut sizes = FileSizes::default();
        if let Some(directory) = &directory {
            sizes = snapshots::check_all(
                directory,
                stored.group.as_deref(),
                stored.disk,
                &stored.ledger,
            )?;
            let unusable =
                |cause| format!("cannot write to {}: {cause}", directory.path().display());
            directory
                .remove_drafts(|name| name == FILE || SaveId::of_file(name).is_some())
                .map_err(unusable)?;
            // A node whose disk is full must still be able to serve what it has.
            if stored.group.is_none() {
                let path = std::path::absolute(directory.path())?;
                tracing::info!("node {node} starts with nothing stored in {path:?}");
                write(directory, &encode(&stored)).map_err(unusable)?;
            }
        }
        let journal = Self {
            first_version: stored.ledger.version,
            stored_version: if directory.is_some() { stored.ledger.version } else { u64::MAX }
                .into(),
            stored: Mutex::new(stored),
            directory: directory.map(Mutex::new),
            is_stalled: false.into(),
        };
        Ok((journal, sizes))
    }

    pub fn read<T>(&self, body: impl FnOnce(&Stored) -> T) -> T {
        body(&self.stored.lock())
    }

    /// The change is not stored before the next [flush](Journal::flush).
    pub fn change<T>(&self, body: impl FnOnce(&mut Stored) -> T) -> T {
        body(&mut self.stored.lock())
    }

    /// The version of the ledger in the file. With no file, nothing is waiting to be stored.
    pub fn stored_version(&self) -> u64 {
        self.stored_version.load(Relaxed)
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled.load(Relaxed)
    }

    /// Stores all changes so far, however long the disk refuses. Raft must not go on without, but
    /// the node serves meanwhile, and learns of new views from its peers.
    pub fn flush(&self) {
        let Some(directory) = self.directory.as_ref().map(Mutex::lock) else { return };
        loop {
            let (bytes, disk, ledger) =
                self.read(|stored| (encode(stored), stored.disk, stored.ledger.clone()));
            let Err(cause) = write(&directory, &bytes) else {
                self.is_stalled.store(false, Relaxed);
                snapshots::prune(&directory, disk, &ledger);
                return self.stored_version.store(ledger.version, Relaxed);
            };
            if !self.is_stalled.swap(true, Relaxed) {
                let path = directory.path().join(FILE);
                tracing::error!(
                    "cannot write {}: {cause}. This node has no vote until it can",
                    path.display()
                );
            }
            std::thread::sleep(RETRY);
        }
    }
}

impl Stored {
    fn new(owner: Owner, disk: DiskId, group: Option<Arc<Group>>) -> Self {
        let ledger = group.as_ref().map(|group| group.first.clone()).unwrap_or_default();
        let (vote, log, purged, applied, voters) = Default::default();
        Self { owner, disk, group, vote, log, purged, applied, voters, ledger }
    }

    /// Every node starts the log with the founders. One that learnt of them only from the first
    /// leader could not stand for election if that died between its vote and its first entry.
    pub fn adopt(&mut self, group: Arc<Group>) {
        let founders = EntryPayload::Membership(Membership::new(vec![group.founders.clone()], ()));
        *self = Self::new(self.owner.clone(), self.disk, Some(group));
        self.log.insert(0, Entry { log_id: LogId::default(), payload: founders });
    }

    /// The ledger as it will be if all of the log is committed.
    pub fn last_logged(&self) -> Arc<Ledger> {
        let proposals = self.log.values().filter_map(|entry| match &entry.payload {
            EntryPayload::Normal(ledger) => Some(ledger),
            _ => None,
        });
        proposals
            .fold(
                &self.ledger,
                |last, next| if next.version == last.version + 1 { next } else { last },
            )
            .clone()
    }

    pub fn last_entry(&self) -> Option<LogId<DiskId>> {
        self.log.last_key_value().map(|(_, entry)| entry.log_id).or(self.purged)
    }
}

fn load(directory: &DataDir, owner: &Owner) -> Result<Option<Stored>, Fatal> {
    let path = directory.path().join(FILE);
    let stored = match std::fs::read(&path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(cause) => Err(cause.to_string()),
        Ok(bytes) => decode(&bytes),
    };
    let check = |stored: Stored| {
        let Owner { cluster_name, node, nodes } = &stored.owner;
        let nodes: Vec<_> = nodes.iter().map(|node| node.0).collect();
        let problem = format!(
            "it belongs to node {node} of cluster {cluster_name:?}, whose nodes are {nodes:?}"
        );
        if stored.owner == *owner { Ok(Some(stored)) } else { Err(problem) }
    };
    stored.and_then(check).map_err(|problem| snapshots::refusal(&path, problem))
}

fn write(directory: &DataDir, bytes: &[u8]) -> io::Result<()> {
    let mut draft = directory.draft(FILE)?;
    draft.file.write_all(bytes)?;
    draft.publish()
}

fn encode(stored: &Stored) -> Vec<u8> {
    let head = [&MAGIC[..], &FORMAT.to_le_bytes()].concat();
    let mut bytes = postcard::to_extend(stored, head).expect("it is plain data");
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    bytes
}

fn decode(bytes: &[u8]) -> Result<Stored, String> {
    let corrupt = || "it is truncated or corrupt".to_owned();
    let (covered, checksum) = bytes.split_last_chunk().ok_or_else(corrupt)?;
    let (format, body) =
        covered.strip_prefix(&MAGIC).and_then(<[u8]>::split_first_chunk).ok_or_else(corrupt)?;
    match u32::from_le_bytes(*format) {
        1..=FORMAT if xxh3_64(covered).to_le_bytes() != *checksum => Err(corrupt()),
        1 => format_1::decode(body).map_err(|_| corrupt()),
        FORMAT => postcard::from_bytes(body).map_err(|_| corrupt()),
        other => Err(format!("its format is {other}, and this release reads 1 to {FORMAT}")),
    }
}

#[test]
fn a_node_knows_the_founders_as_voters_before_any_leader_has_told_it() {
    use crate::membership::ledger::GroupId;
    let id = GroupId { cluster: crate::snapshot::ClusterId(1), generation: 0 };
    let group = Group { id, hash_seed: 0, founders: [1, 2, 3].into(), first: Arc::default() };
    let config = Config {
        cluster_name: "locokv".into(),
        cluster: loco_core::Config::alone(NodeId(1)),
        data_dir: None,
        copies: 1,
        lease: std::time::Duration::from_secs(1),
        save_every: std::time::Duration::ZERO,
        store: locokv_store::Options::new(1 << 20),
    };
    let (journal, _) = Journal::open(&config, None).unwrap();
    journal.change(|stored| stored.adopt(group.into()));
    let EntryPayload::Membership(voters) = journal.read(|stored| stored.log[&0].payload.clone())
    else {
        panic!("the log starts with no voters")
    };
    assert_eq!(voters.voter_ids().collect::<Vec<_>>(), [1, 2, 3]);
}
