//! Reading a `membership` file of format 1. Its ledger lacks what format 2 has added: who loads a
//! partition, the record of losses, and the fence for saves.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use loco_core::NodeId;
use openraft::{EmptyNode, Entry, EntryPayload, LogId, Membership, StoredMembership, Vote};
use serde::Deserialize;

use super::journal::{Owner, Stored};
use crate::membership::ledger::{DiskId, Group, GroupId, Halt, Ledger, Save, Seat, View};
use locokv_store::{Condition, Epoch, Placement, Replica};

#[derive(Deserialize)]
struct OldStored {
    owner: Owner,
    disk: DiskId,
    group: Option<(GroupId, u64, BTreeSet<DiskId>, OldLedger)>,
    vote: Option<Vote<DiskId>>,
    log: BTreeMap<u64, (LogId<DiskId>, OldPayload)>,
    purged: Option<LogId<DiskId>>,
    applied: Option<LogId<DiskId>>,
    voters: StoredMembership<DiskId, EmptyNode>,
    ledger: OldLedger,
}

#[derive(Deserialize)]
enum OldPayload {
    Blank,
    Normal(OldLedger),
    Membership(Membership<DiskId, EmptyNode>),
}

#[derive(Deserialize)]
struct OldLedger {
    version: u64,
    epoch: Epoch,
    seats: BTreeMap<NodeId, Seat>,
    placements: Vec<(Vec<Replica>, OldCondition)>,
    halt: Option<Halt>,
    reloaded: u64,
    emptied: u64,
    saves: Vec<Save>,
}

#[derive(Deserialize)]
enum OldCondition {
    Serving,
    /// By its primary.
    Loading,
    Down(NodeId),
}

pub(super) fn decode(body: &[u8]) -> postcard::Result<Stored> {
    let OldStored { owner, disk, group, vote, log, purged, applied, voters, ledger } =
        postcard::from_bytes(body)?;
    let group = group.map(|(id, hash_seed, founders, first)| {
        Arc::new(Group { id, hash_seed, founders, first: first.convert() })
    });
    let entry = |(index, (log_id, payload))| {
        let payload = match payload {
            OldPayload::Blank => EntryPayload::Blank,
            OldPayload::Normal(ledger) => EntryPayload::Normal(ledger.convert()),
            OldPayload::Membership(voters) => EntryPayload::Membership(voters),
        };
        (index, Entry { log_id, payload })
    };
    let (log, ledger) = (log.into_iter().map(entry).collect(), ledger.convert());
    Ok(Stored { owner, disk, group, vote, log, purged, applied, voters, ledger })
}

impl OldLedger {
    fn convert(self) -> Arc<Ledger> {
        let Self { version, epoch, seats, placements, halt, reloaded, emptied, saves } = self;
        let placement = |(replicas, condition): (Vec<Replica>, _)| {
            let condition = match condition {
                OldCondition::Serving => Condition::Serving,
                OldCondition::Loading => replicas
                    .first()
                    .map_or(Condition::NoRoom, |first| Condition::Loading(first.node)),
                OldCondition::Down(node) => Condition::Down(node),
            };
            Placement { replicas, condition }
        };
        let placements = placements.into_iter().map(placement).collect();
        let view = View { epoch, seats, placements, halt, reloaded, emptied, ..View::default() };
        Arc::new(Ledger { version, view, saves, save_fence: 0 })
    }
}
