//! Getting the new slots that a commit needs.

use loco_core::NodeId;
use smallvec::SmallVec;

use super::allocator::Allocator;
use super::mutation::Mutation;
use super::shortage::Shortage;
use crate::error::Error;
use crate::layout::record::Places;
use crate::layout::{Location, Priority, Slots};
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
    if context.node().options.evicts {
        check_could_fit(context, mutations, nodes, priority)?;
    }
    let reserve = |mutation: &Mutation| -> SmallVec<[_; 2]> {
        let on_each = |size| {
            mutation
                .route
                .nodes()
                .iter()
                .map(move |&node| (node, allocator.reserve(node, size, priority)))
        };
        mutation.wants_slot().into_iter().flat_map(on_each).collect()
    };
    let reservations: SmallVec<[_; 1]> = mutations.iter().map(reserve).collect();
    let mut shortage = Shortage::default();
    for (mutation, reservations) in mutations.iter_mut().zip(reservations) {
        let mut places = Places::new();
        for (node, reservation) in reservations {
            match (reservation.slot().await, mutation.wants_slot()) {
                (Ok(location), _) => places.push((node, location)),
                (Err(refusal), Some(size)) if mutation.needs_slot() => {
                    shortage.add(node, size, refusal)
                }
                (Err(_), _) => {}
            }
        }
        if places.len() == mutation.route.nodes().len() {
            let columns = places.iter().map(|&(_, location)| Some(location));
            mutation.reserved = Slots::from_columns(columns, mutation.is_volatile());
        } else {
            unused.extend(places);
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
