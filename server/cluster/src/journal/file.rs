//! The `membership` file: Raft's vote and log, and the cluster state. It is small, and is replaced
//! whole.
//!
//! ```text
//! | "LOCOKVMB" | format: u32 | postcard encoding of `Stored` | XXH3 of all before: u64 |
//! ```

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use locokv_store::WalQueue;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::old_formats::{self, State1, State2};
use super::stored::{Owner, Stored};
use crate::config::Config;
use crate::data_dir::{DataDir, refusal};
use crate::disk::Disk;
use crate::fatal::Fatal;
use crate::snapshot::{self, FileSizes};
use crate::state::SaveId;
use crate::wal::{self, Wal};

const FILE: &str = "membership";
const MAGIC: [u8; 8] = *b"LOCOKVMB";
const FORMAT: u32 = 3;
const RETRY: Duration = Duration::from_millis(500);
/// A disk that takes so long to store the file is slow, and one that has not done so after so long is stalled.
const SLOW: Duration = Duration::from_millis(250);
const STALLED: Duration = Duration::from_secs(20);

/// Without a directory it is kept in memory only.
pub(crate) struct Journal {
    /// The version of the cluster state in the file when the process started.
    pub first_version: u64,
    /// The node's write-ahead log, which a stored cluster state may let go of.
    pub wal: Option<Arc<Wal>>,
    stored: Mutex<Stored>,
    /// Its lock is held while the file is written.
    directory: Option<Mutex<Arc<DataDir>>>,
    /// These two are only polled, and publish no other memory, so relaxed access will do.
    is_stalled: AtomicBool,
    stored_version: AtomicU64,
    /// Since when the file is being written, and how long that took the last time.
    timing: Mutex<(Option<Instant>, Duration)>,
}

impl Journal {
    /// Checks all that the directory holds, before it changes any of it.
    pub fn open(
        config: &Config,
        directory: Option<Arc<DataDir>>,
        queue: Arc<WalQueue>,
    ) -> Result<(Self, FileSizes), Fatal> {
        let (node, nodes) = (config.cluster.node, config.cluster.nodes());
        let owner = Owner { cluster_name: config.cluster_name.clone(), node, nodes };
        let found =
            directory.as_deref().map(|directory| load(directory, &owner)).transpose()?.flatten();
        let disk = rand::random::<u64>() << 8 | u64::from(node.0);
        let stored = found.unwrap_or_else(|| Stored::new(owner, disk, None));
        let (mut sizes, mut wal) = (FileSizes::default(), None);
        if let Some(directory) = &directory {
            sizes = snapshot::check_all(
                &**directory,
                stored.group.as_deref(),
                stored.disk,
                &stored.cluster_state,
            )?;
            wal = Some(Arc::new(Wal::open(
                directory.clone(),
                stored.disk,
                &stored.cluster_state,
                queue,
            )?));
            let unusable =
                |cause| format!("cannot write to {}: {cause}", directory.path().display());
            directory
                .remove_temp_files(|name| {
                    name == FILE
                        || SaveId::of_file(name).is_some()
                        || wal::number_of(name).is_some()
                })
                .map_err(unusable)?;
            // A node whose disk is full must still be able to serve what it has.
            if stored.group.is_none() {
                let path = std::path::absolute(directory.path())?;
                tracing::info!("node {node} starts with nothing stored in {path:?}");
                directory.replace(FILE, &encode(&stored)).map_err(unusable)?;
            }
        }
        let journal = Self {
            first_version: stored.cluster_state.version,
            stored_version: if directory.is_some() {
                stored.cluster_state.version
            } else {
                u64::MAX
            }
            .into(),
            stored: Mutex::new(stored),
            directory: directory.map(Mutex::new),
            is_stalled: false.into(),
            timing: Mutex::default(),
            wal,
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

    /// The version of the cluster state in the file. With no file, nothing is waiting to be stored.
    pub fn stored_version(&self) -> u64 {
        self.stored_version.load(Relaxed)
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled.load(Relaxed)
            || self.timing.lock().0.is_some_and(|since| since.elapsed() > STALLED)
    }

    pub fn is_flushing(&self) -> bool {
        self.timing.lock().0.is_some()
    }

    pub fn is_slow(&self) -> bool {
        let (since, last) = *self.timing.lock();
        last > SLOW || since.is_some_and(|since| since.elapsed() > SLOW)
    }

    /// Stores all changes so far, however long the disk refuses. Raft must not go on without, but
    /// the node serves meanwhile, and learns of new views from its peers.
    pub fn flush(&self) {
        let Some(directory) = self.directory.as_ref().map(Mutex::lock) else { return };
        loop {
            let (bytes, cluster_state) =
                self.read(|stored| (encode(stored), stored.cluster_state.clone()));
            let started = *self.timing.lock().0.insert(Instant::now());
            let outcome = directory.replace(FILE, &bytes);
            *self.timing.lock() = (None, started.elapsed());
            let Err(cause) = outcome else {
                self.is_stalled.store(false, Relaxed);
                self.wal.iter().for_each(|wal| wal.prune(&cluster_state));
                return self.stored_version.store(cluster_state.version, Relaxed);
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

    /// As [`Journal::flush`], on a thread of the runtime's blocking pool.
    pub async fn flush_async(self: &Arc<Self>) {
        let journal = self.clone();
        tokio::task::spawn_blocking(move || journal.flush()).await.expect("a flush does not panic");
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
    stored.and_then(check).map_err(|problem| refusal(&path, problem))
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
        1 => old_formats::decode::<State1>(body).map_err(|_| corrupt()),
        2 => old_formats::decode::<State2>(body).map_err(|_| corrupt()),
        FORMAT => postcard::from_bytes(body).map_err(|_| corrupt()),
        other => Err(format!("its format is {other}, and this release reads 1 to {FORMAT}")),
    }
}

#[cfg(test)]
mod tests {
    use loco_core::NodeId;
    use openraft::EntryPayload;

    use super::*;
    use crate::state::{ClusterId, Group, GroupId};

    #[test]
    fn a_node_knows_the_initial_voters_before_any_leader_has_told_it() {
        let id = GroupId { cluster: ClusterId(1), generation: 0 };
        let group = Group {
            id,
            hash_seed: 0,
            initial_voters: [1, 2, 3].into(),
            initial_state: Arc::default(),
        };
        let config = Config {
            cluster_name: "locokv".into(),
            cluster: loco_core::Config::alone(NodeId(1)),
            data_dir: None,
            copies: 1,
            lease: std::time::Duration::from_secs(1),
            save_every: std::time::Duration::ZERO,
            sync: locokv_store::SyncPolicy::Off,
            store: locokv_store::Options::new(1 << 20),
        };
        let (journal, _) = Journal::open(&config, None, Arc::default()).unwrap();
        journal.change(|stored| stored.adopt(group.into()));
        let EntryPayload::Membership(voters) =
            journal.read(|stored| stored.log[&0].payload.clone())
        else {
            panic!("the log starts with no voters")
        };
        assert_eq!(voters.voter_ids().collect::<Vec<_>>(), [1, 2, 3]);
    }
}
