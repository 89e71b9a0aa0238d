//! Planted bugs, with which the tests show that they would notice a real one.

/// A bug to plant. Without the `faults` feature there is no way to ask for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Fault {
    /// Readers accept a slot without testing its checksums.
    NoChecksum,
    /// The next holder of a lock answers from a write that has not landed.
    NoHandoverFence,
    /// A reader with no lock takes a miss from an index that is behind its logs.
    NoCatchUp,
    /// A commit goes on before its entries have landed in the other nodes' index logs.
    NoIndexFence,
    /// A removal that is read ahead of its slot's addition is dropped.
    DropsEarlyRemoval,
    /// A slot is freed before every node has applied its removal.
    FreesUnsettled,
    /// Recovery leaves out what the last epoch's index logs still hold.
    IgnoresIndexLogs,
    /// A multi-key commit does not mark its slots pending.
    NoPendingMarks,
    /// An overwrite posts its unlock before its put.
    UnlockBeforeWrite,
    /// Likewise, where the writer's CPU reaches the primary.
    UnlockBeforeWriteAtOnce,
    /// An overwrite is answered before it has landed.
    ReplyBeforeLanding,
    /// A node answers without checking its lease.
    NoLeaseCheck,
    /// A commit shows its changes before its redo record has landed.
    NoRedoFence,
    /// A reader that finds a key expired answers nil and leaves the key.
    NoReaping,
    /// A backup counts as filled once its primary's own index says so.
    HastyFill,
    /// A node replays the members' records before it knows that all have them, and one that
    /// returns discards its own.
    HastyReplay,
    /// With no backups, a record goes only to the nodes that its commit touches.
    NarrowRecord,
    /// A new process says that no recovery has gone before it.
    ForgetfulNewcomer,
    /// A node moves a backup, and says nothing of it in the next recovery.
    SilentRelocation,
    /// A reader takes another key's memory as proof of a miss.
    ForeignIsMiss,
    /// A move is replayed on its old place, even if the new value has come to lie there.
    LooseVersions,
    /// Each forwarded write of a key sees the stored value, and not what the one before it has left.
    CombinesFromStored,
    /// A primary runs requests that their origin has cancelled.
    RunsCancelled,
    /// A reader with no lock does not check the pages that it finds against their root.
    NoRootCheck,
    /// A new epoch does not look for pages that no root owns.
    NoOrphanScan,
    /// A waiter takes its last look without waiting until every node knows of its interest.
    LooksBeforeAnnouncing,
    /// Waiters do not look again when an epoch begins.
    NoLookAfterEpoch,
    /// A write wakes only the first of the workers that wait for its key.
    WakesOneWorker,
    /// A waiter takes an item that its producer has stopped offering.
    TakesCancelledOffer,
    /// A transaction waits for the lock of a key that it has not declared.
    WaitsOutOfOrder,
    /// It does not check, under their locks, the keys that it has presumed absent.
    TrustsPresumption,
    /// It starts again as often as it meets a lock that is not free.
    RestartsForEver,
    /// The pass that reclaims memory does not mark the slots that are removed before it gets to them.
    SweepsRemovedSlots,
    /// Recovery does not look at the keys whose index entries were of unfinished commits.
    ForgetsUnfinished,
    /// A primary sends a partition's index to a joining node without taking its locks.
    SendsIndexUnlocked,
    /// A joining node serves before it has its index.
    ServesWithoutIndex,
    /// A node says that its log is synced once it has queued the entries.
    RepliesBeforeSync,
    /// After a power cut, each partition comes back as far as its own logs go.
    ReplaysEachLogToItsEnd,
    /// A commit is seen before its interval is opened on the other nodes.
    StampsUnspread,
    /// A node announces an interval as closed while its commits are under way.
    CutsUnfinishedCommits,
    /// Recovery adds nothing to the log.
    NoRelog,
    /// A reply leaves after a later epoch's cut, although a partition was lost in between.
    TrustsLaterEpoch,
    /// Writes go on however far the log is behind.
    IgnoresLag,
    /// A save leaves out the slots that are being written.
    DumpSkipsBusySlots,
    /// Not a bug: each sync takes longer than a follower trusts its leader.
    SlowDisk,
    /// Not a bug: pages hold only a few members, so that small values split and merge.
    TinyPages,
    /// Not a bug, but the worst luck: all keys have one hash.
    OneHash,
}
