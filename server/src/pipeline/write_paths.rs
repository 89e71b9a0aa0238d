//! Chooses the writes of a sub-batch that are forwarded, and those that share a one-sided commit.

use loco_core::Participant;
use locokv_commands::{Session, encode_forwarded};
use locokv_store::{Forwarded, Key, Load, MAX_FORWARDED_BYTES, Worker};

use super::groups::{Group, Grouped};

/// Longer values gain little from sharing round trips, and would hold each other up.
const MAX_BATCHED_BYTES: usize = 2 << 10;

/// Takes out the groups for whose key `target_of` gives a worker of its primary, by that worker.
#[inline]
pub(super) fn take_forwarded(
    session: &Session,
    grouped: Grouped<'_, '_>,
    groups: &mut Vec<Group>,
    target_of: impl Fn(Group, &Key<'_>) -> Option<Participant>,
) -> Vec<(Forwarded, Vec<Group>)> {
    let (mut forwards, most) = (Vec::<(Forwarded, Vec<Group>)>::new(), groups.len());
    groups.retain(|&group| {
        let Some(key) = grouped.sole_light_key(group) else { return true };
        let Some(target) = target_of(group, key) else { return true };
        let requests = || grouped.members(group).map(|index| &grouped.requests[index]);
        let (mut bytes, mut longest, mut reply_bytes) = (0, key.size_hint(), 0);
        for request in requests() {
            // It may return the stored value, or one that an earlier request has written.
            reply_bytes += if request.load == Load::Value { longest } else { 0 };
            bytes += request.arguments.wire_len();
            longest = request.arguments.wire_len().max(longest);
        }
        if bytes > MAX_FORWARDED_BYTES {
            return true;
        }
        let (writes, groups) =
            match forwards.iter().position(|(writes, _)| writes.target() == target) {
                Some(place) => &mut forwards[place],
                None => forwards.push_mut((Forwarded::new(target), Vec::with_capacity(most))),
            };
        writes.push(key, group.load, reply_bytes, |out| encode_forwarded(session, requests(), out));
        groups.push(group);
        false
    });
    forwards
}

/// Takes out the writes that are best made together: all new keys, which need every node anyway,
/// and the others by their nodes, so that a stalled node holds up only its own.
pub(super) fn take_write_batches(
    worker: &Worker,
    grouped: Grouped<'_, '_>,
    groups: &mut Vec<Group>,
) -> Vec<Vec<Group>> {
    if groups.len() < 2 {
        return Vec::new();
    }
    let key_of = |group: &Group| &grouped.keys_of(*group)[0];
    let (mut updates, mut inserts) = (Vec::new(), Vec::with_capacity(groups.len()));
    groups.retain(|group| {
        let key = grouped.sole_light_write(*group);
        let Some(key) =
            key.filter(|key| key.size_hint() <= MAX_BATCHED_BYTES && !worker.is_contended(key))
        else {
            return true;
        };
        if key.size_hint() == 0 { &mut inserts } else { &mut updates }.push(*group);
        false
    });
    updates.sort_unstable_by_key(|group| key_of(group).nodes());
    let longest = updates.iter().map(|group| key_of(group).size_hint()).max().unwrap_or(0);
    let mut batches: Vec<_> = updates
        .chunk_by(|one, other| key_of(one).nodes() == key_of(other).nodes())
        .flat_map(|alike| alike.chunks(worker.max_batch_writes(longest)))
        .map(<[Group]>::to_vec)
        .chain([inserts])
        .collect();
    groups.extend(batches.extract_if(.., |batch| batch.len() < 2).flatten());
    batches
}
