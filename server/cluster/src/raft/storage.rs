//! Raft's log and state machine, on the journal.

use std::io::Cursor;
use std::ops::RangeBounds;
use std::sync::Arc;

use openraft::storage::{LogFlushed, RaftLogStorage, RaftStateMachine};
use openraft::{
    EmptyNode, Entry, EntryPayload, LogId, LogState, RaftLogReader, RaftSnapshotBuilder, Snapshot,
    SnapshotMeta, StorageError, StorageIOError, StoredMembership, Vote,
};

use crate::journal::{Journal, Stored, Types};
use crate::local::SharedState;
use crate::state::DiskId;

type Outcome<T> = Result<T, StorageError<DiskId>>;
type Voters = StoredMembership<DiskId, EmptyNode>;

#[derive(Clone)]
pub(super) struct Storage {
    journal: Arc<Journal>,
    shared: Arc<SharedState>,
}

impl Storage {
    pub fn new(journal: Arc<Journal>, shared: Arc<SharedState>) -> Self {
        Self { journal, shared }
    }

    async fn store<T>(&self, change: impl FnOnce(&mut Stored) -> T) -> Outcome<T> {
        let (result, cluster_state) =
            self.journal.change(|stored| (change(stored), stored.cluster_state.clone()));
        self.shared.learn(cluster_state);
        self.journal.flush_async().await;
        Ok(result)
    }

    fn snapshot(&self) -> Snapshot<Types> {
        self.journal.read(|stored| Snapshot {
            meta: SnapshotMeta {
                last_log_id: stored.applied,
                last_membership: stored.voters.clone(),
                snapshot_id: format!("{:?}", stored.applied),
            },
            snapshot: Box::new(Cursor::new(
                postcard::to_stdvec(&stored.cluster_state).expect("it is plain data"),
            )),
        })
    }
}

impl RaftLogReader<Types> for Storage {
    async fn try_get_log_entries<R: RangeBounds<u64> + Send>(
        &mut self,
        range: R,
    ) -> Outcome<Vec<Entry<Types>>> {
        Ok(self
            .journal
            .read(|stored| stored.log.range(range).map(|(_, entry)| entry.clone()).collect()))
    }
}

impl RaftLogStorage<Types> for Storage {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Outcome<LogState<Types>> {
        Ok(self.journal.read(|stored| LogState {
            last_purged_log_id: stored.purged,
            last_log_id: stored.last_entry(),
        }))
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<DiskId>) -> Outcome<()> {
        self.store(|stored| stored.vote = Some(*vote)).await
    }

    async fn read_vote(&mut self) -> Outcome<Option<Vote<DiskId>>> {
        Ok(self.journal.read(|stored| stored.vote))
    }

    async fn append<I: IntoIterator<Item = Entry<Types>> + Send>(
        &mut self,
        entries: I,
        flushed: LogFlushed<Types>,
    ) -> Outcome<()> {
        let indexed: Vec<_> =
            entries.into_iter().map(|entry| (entry.log_id.index, entry)).collect();
        self.store(|stored| stored.log.extend(indexed)).await?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, from: LogId<DiskId>) -> Outcome<()> {
        self.store(|stored| stored.log.retain(|&index, _| index < from.index)).await
    }

    /// The next flush stores this. An entry that outlives a crash does no harm.
    async fn purge(&mut self, through: LogId<DiskId>) -> Outcome<()> {
        self.journal.change(|stored| {
            stored.log.retain(|&index, _| index > through.index);
            stored.purged = Some(through);
        });
        Ok(())
    }
}

impl RaftStateMachine<Types> for Storage {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Outcome<(Option<LogId<DiskId>>, Voters)> {
        Ok(self.journal.read(|stored| (stored.applied, stored.voters.clone())))
    }

    async fn apply<I: IntoIterator<Item = Entry<Types>> + Send>(
        &mut self,
        entries: I,
    ) -> Outcome<Vec<bool>> {
        let apply = |stored: &mut Stored, Entry { log_id, payload }: Entry<Types>| {
            stored.applied = Some(log_id);
            match payload {
                EntryPayload::Normal(cluster_state)
                    if cluster_state.version == stored.cluster_state.version + 1 =>
                {
                    stored.cluster_state = cluster_state
                }
                EntryPayload::Normal(_) | EntryPayload::Blank => return false,
                EntryPayload::Membership(voters) => {
                    stored.voters = Voters::new(Some(log_id), voters)
                }
            }
            true
        };
        let entries: Vec<Entry<Types>> = entries.into_iter().collect();
        self.store(|stored| entries.into_iter().map(|entry| apply(stored, entry)).collect()).await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Outcome<Box<Cursor<Vec<u8>>>> {
        Ok(Box::default())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta<DiskId, EmptyNode>,
        bytes: Box<Cursor<Vec<u8>>>,
    ) -> Outcome<()> {
        let cluster_state = postcard::from_bytes(bytes.get_ref())
            .map_err(|cause| StorageIOError::read_snapshot(Some(meta.signature()), &cause))?;
        self.store(|stored| {
            (stored.applied, stored.voters, stored.cluster_state) =
                (meta.last_log_id, meta.last_membership.clone(), cluster_state);
        })
        .await
    }

    async fn get_current_snapshot(&mut self) -> Outcome<Option<Snapshot<Types>>> {
        Ok(Some(self.snapshot()).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

impl RaftSnapshotBuilder<Types> for Storage {
    async fn build_snapshot(&mut self) -> Outcome<Snapshot<Types>> {
        Ok(self.snapshot())
    }
}
