//! Comparing the members' indexes, and giving whole partitions to those that differ from their primary.
//!
//! Once the suspects are settled, a member differs only if it is *joining*, which is to say that it has not had the whole
//! index since it was admitted, or if a partition that was down is back.
//!
//! A joiner that lacks many entries gets them behind the service. That will not do for a partition that it has a whole copy
//! of, since it may have to save or serve that. Nor if it is wrong about its own slots, since it is about to free all
//! others. Every member works the same plan out of the same digests.

use std::collections::{BTreeMap, BTreeSet};

use loco_core::{NodeId, Unreachable};

use super::exchange::Exchange;
use crate::fault::Fault;
use crate::index::Digest;
use crate::layout::Partition;
use crate::layout::words::{push_words, take_word};
use crate::node::{EpochConfig, IndexTransfers, Node};

/// How many partitions are sent in one round, which bounds the memory that it takes.
const PARTITIONS_AT_ONCE: usize = 64;

/// What a member says of its index.
struct Report {
    is_joining: bool,
    /// The count and the digest of each partition that has entries.
    partitions: BTreeMap<Partition, (u64, Digest)>,
}

/// The partitions in which a member differs from their primaries, by when it gets them.
#[derive(Default)]
struct Wanted {
    now: BTreeSet<Partition>,
    later: BTreeSet<Partition>,
}

pub(super) async fn agree(
    node: &Node,
    config: &EpochConfig,
    exchange: &mut Exchange,
) -> Result<(), Unreachable> {
    let (state, me) = (&node.state, node.manager.node());
    let all = exchange.all_gather(Report::encode(node, config)).await?;
    let reports: BTreeMap<_, _> =
        all.iter().map(|(&member, bytes)| (member, Report::decode(bytes))).collect();
    let plan: BTreeMap<_, _> = reports
        .keys()
        .map(|&member| (member, Wanted::by(member, &reports, node, config)))
        .collect();
    let now: BTreeSet<_> = plan.values().flat_map(|wanted| &wanted.now).copied().collect();
    for round in Vec::from_iter(now).chunks(PARTITIONS_AT_ONCE) {
        send_round(node, config, exchange, round, &plan[&me].now).await?;
    }
    if !reports[&me].is_joining {
        state.imported_partitions.add(plan[&me].now.len() as u64);
    }
    let later: BTreeSet<_> = plan.values().flat_map(|wanted| &wanted.later).copied().collect();
    let owed =
        later.into_iter().filter(|&each| config.placement(each).primary() == Some(me)).collect();
    let lacking = plan[&me].later.clone();
    for &partition in &lacking {
        // Entries from before an absence would only be miscounted. Those that name our own slots are not such.
        let own_column = config.placement(partition).rank_of(me);
        if own_column.is_none_or(|column| state.index.digest(partition)[column] == 0) {
            state.index.clear(partition, None);
        }
    }
    if lacking.is_empty() {
        state.backlog.lock().last_indexed = config.epoch;
    } else {
        tracing::info!("waiting for the index of {} partitions", lacking.len());
        node.gate.set_lacks_index(!node.options.has(Fault::ServesWithoutIndex));
    }
    *node.transfers.lock() = IndexTransfers { lacking, owed };
    Ok(())
}

/// Each primary sends its partitions of `round`, and this node imports those that are `wanted`.
async fn send_round(
    node: &Node,
    config: &EpochConfig,
    exchange: &mut Exchange,
    round: &[Partition],
    wanted: &BTreeSet<Partition>,
) -> Result<(), Unreachable> {
    let sent_by = |member| {
        round.iter().filter(move |&&each| config.placement(each).primary() == Some(member))
    };
    let (index, mut ours) = (&node.state.index, Vec::new());
    sent_by(node.manager.node()).for_each(|&partition| index.export(partition, &mut ours));
    for (sender, message) in exchange.all_gather(ours).await? {
        let mut tables = message.as_slice();
        for partition in sent_by(sender) {
            let len = take_word(&mut tables) as usize;
            let table = tables.split_off(..len).expect("a whole table");
            if wanted.contains(partition) {
                index.import(*partition, table);
            }
        }
    }
    Ok(())
}

impl Report {
    fn encode(node: &Node, config: &EpochConfig) -> Vec<u8> {
        let (index, mut bytes) = (&node.state.index, Vec::new());
        let is_joining = node.state.backlog.lock().last_indexed < config.admitted;
        push_words(&mut bytes, [is_joining.into()]);
        for partition in Partition::all() {
            let count = index.entries_in(partition, None);
            if count > 0 {
                push_words(&mut bytes, [count << 16 | partition.index() as u64]);
                push_words(&mut bytes, index.digest(partition));
            }
        }
        bytes
    }

    fn decode(mut bytes: &[u8]) -> Self {
        let (is_joining, mut partitions) = (take_word(&mut bytes) == 1, BTreeMap::new());
        while !bytes.is_empty() {
            let head = take_word(&mut bytes);
            let digest = std::array::from_fn(|_| take_word(&mut bytes));
            partitions.insert(Partition::new((head as u16).into()), (head >> 16, digest));
        }
        Self { is_joining, partitions }
    }

    fn of(&self, partition: Partition) -> (u64, Digest) {
        self.partitions.get(&partition).copied().unwrap_or_default()
    }
}

impl Wanted {
    fn by(
        member: NodeId,
        reports: &BTreeMap<NodeId, Report>,
        node: &Node,
        config: &EpochConfig,
    ) -> Self {
        let (report, mut wanted, mut entries) = (&reports[&member], Self::default(), 0);
        let held: BTreeSet<_> =
            reports.values().flat_map(|report| report.partitions.keys()).collect();
        for &partition in held {
            let placement = config.placement(partition);
            let Some(primary) = placement.primary() else { continue };
            let ((count, right), (_, own)) =
                (reports[&primary].of(partition), report.of(partition));
            if own == right {
                continue;
            }
            let can_wait = placement
                .rank_of(member)
                .is_none_or(|rank| !placement.replicas[rank].is_whole && own[rank] == right[rank]);
            if report.is_joining && can_wait && count > 0 {
                wanted.later.insert(partition);
                entries += count;
            } else {
                wanted.now.insert(partition);
            }
        }
        if entries <= node.options.geometry.max_awaited_entries {
            wanted.now.append(&mut wanted.later);
        }
        wanted
    }
}
