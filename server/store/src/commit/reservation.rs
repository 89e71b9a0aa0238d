//! Getting the new slots that a commit needs.

use loco_core::NodeId;
use smallvec::SmallVec;

use super::allocator::{Allocator, Reservation};
use super::mutation::Mutation;
use super::shortage::Shortage;
use crate::error::Error;
use crate::layout::{Location, MAX_BACKUPS, Priority, Slots};
use crate::operation::Context;

/// Reserves a slot on every copy for each mutation that wants one. A value that only shrinks stays
/// where it is if none can be had. Slots that turn out not to be needed are added to `unused`.
pub(super) async fn reserve(
    context: &Context,
    allocator: &Allocator,
    mutations: &mut [Mutation],
    nodes: &[NodeId],
    unused: &mut Vec<(NodeId, Location)>,
) -> Result<(), Error> {
    // A lost node may be alive and cut off, and must not miss a key that the others have.
    if let Err(lost) = context.thread().reach_all() {
        return if mutations.iter().any(Mutation::needs_slot) { Err(lost.into()) } else { Ok(()) };
    }
    let priority = priority(mutations);
    // Before any is refused, since the garbage may be gone by the time that we hear of it.
    let mut shortage = Shortage::expecting_garbage(context, nodes);
    if context.node().options.eviction.takes_any_key() {
        check_could_fit(context, mutations, nodes, priority)?;
    }
    // Those that must move come first, since the others could take the last room.
    let mut moving: SmallVec<[_; 2]> = mutations
        .iter_mut()
        .filter_map(|mutation| Some((mutation.wants_slot()?, mutation)))
        .collect();
    moving.sort_by_key(|(_, mutation)| !mutation.needs_slot());
    // All are asked for before any is awaited, so that they share their round trips.
    let mut reservations = Vec::with_capacity(2 * moving.len());
    for (size, mutation) in &moving {
        let nodes = mutation.route.nodes().iter();
        reservations.extend(nodes.map(|&node| allocator.reserve(node, *size, priority)));
    }
    let mut reservations = reservations.into_iter();
    for (size, mutation) in moving {
        let (mut columns, nodes) = ([None; 1 + MAX_BACKUPS], mutation.route.nodes());
        for ((&node, column), reservation) in nodes.iter().zip(&mut columns).zip(&mut reservations)
        {
            let outcome = match reservation {
                Reservation::Made(location) => Ok(location),
                requested => requested.slot().await,
            };
            match outcome {
                Ok(location) => *column = Some(location),
                Err(refusal) if mutation.needs_slot() => shortage.add(node, size, refusal),
                Err(_) => {}
            }
        }
        if columns[..nodes.len()].iter().all(Option::is_some) {
            mutation.reserved = Slots::from_columns(columns.into_iter(), mutation.is_volatile());
        } else {
            unused.extend(
                nodes.iter().zip(columns).filter_map(|(&node, column)| Some((node, column?))),
            );
        }
    }
    if shortage.is_empty() {
        return Ok(());
    }
    Err(Box::pin(shortage.report(context, allocator, |node| needed_on(mutations, node))).await)
}

/// As in Redis, a full node still takes an `EXPIRE` or a `RENAME`.
#[inline]
fn priority(mutations: &[Mutation]) -> Priority {
    if mutations[0].route.is_loading {
        Priority::Load
    } else if mutations.iter().map(Mutation::growth).sum::<isize>() <= 0 {
        Priority::Move
    } else {
        Priority::Growth
    }
}

/// Evicting for a write that is refused in the end would empty the node for nothing.
fn check_could_fit(
    context: &Context,
    mutations: &[Mutation],
    nodes: &[NodeId],
    priority: Priority,
) -> Result<(), Error> {
    let short = nodes.iter().find(|&&node| {
        needed_on(mutations, node) > priority.usable_bytes(context.node().arenas.bytes(node))
    });
    short.map_or(Ok(()), |&node| Err(Error::TooLarge(node)))
}

fn needed_on(mutations: &[Mutation], node: NodeId) -> u64 {
    let needy = mutations
        .iter()
        .filter(|mutation| mutation.needs_slot() && mutation.route.nodes().contains(&node));
    needy.filter_map(Mutation::wants_slot).map(|size| size.bytes() as u64).sum()
}
