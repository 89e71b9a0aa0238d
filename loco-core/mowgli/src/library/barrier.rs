//! The barrier: in each round, every thread's entry comes before every thread's exit.

use super::edge::Edge;
use crate::graph::{Graph, Library, Subevent};
use crate::stamp::Stamp;

pub(crate) fn edges(graph: &Graph<'_>) -> Vec<Edge> {
    let is_exit = |subevent: &Subevent<'_>| {
        subevent.library == Library::Barrier && subevent.stamp == Stamp::CpuRead
    };
    let round = |subevent: &Subevent<'_>| {
        let barrier = subevent.call.method.object();
        (
            barrier,
            graph
                .select(|other| {
                    is_exit(other)
                        && other.is_before(subevent)
                        && other.call.method.object() == barrier
                })
                .len(),
        )
    };
    let pairs = graph.pairs(|entry, exit| {
        entry.library == Library::Barrier
            && !is_exit(entry)
            && is_exit(exit)
            && round(entry) == round(exit)
    });
    pairs.into_iter().map(|pair| Edge::new("so", pair)).collect()
}
