//! The libraries of plain memory: RDMA-wait, RDMA-tso, mixed-size writes and shared variables.
//!
//! Each asks for a modification order of every cell's writes, and for a write that each read reads
//! from. All but shared variables also have issued-before, and an order between the NIC's reads
//! and writes on each side of a queue. Mixed-size writes are RDMA-wait on tuples, with reads that
//! may fail. RDMA-tso is RDMA-wait with polls in place of waits.

use super::edge::Edge;
use crate::graph::{Graph, Library, Subevent};
use crate::program::Method;
use crate::stamp::Stamp::{
    self, CpuRead, CpuWrite, LocalRead, LocalWrite, MemoryFence, RemoteRead, RemoteWrite,
};

pub(crate) fn is_memory(subevent: &Subevent<'_>) -> bool {
    has_issue_order(subevent) || subevent.library == Library::SharedVariables
}

fn has_issue_order(subevent: &Subevent<'_>) -> bool {
    matches!(subevent.library, Library::Rdma | Library::MixedSize)
}

/// The edges that hold whatever is read.
pub(crate) fn fixed_edges(graph: &Graph<'_>) -> Vec<Edge> {
    let issued = graph.pairs(|a, b| {
        has_issue_order(a)
            && a.library == b.library
            && a.is_before(b)
            && a.stamp.is_issued_before(b.stamp)
    });
    let mut edges: Vec<_> = issued
        .into_iter()
        .map(|pair| Edge { happens_before: false, ..both(graph, "ippo", pair) })
        .collect();

    let internal = graph.pairs(|a, b| {
        a.is_part_of_same_call(b)
            && match (a.stamp, b.stamp) {
                (LocalRead(node), RemoteWrite(other)) | (RemoteRead(node), LocalWrite(other)) => {
                    node == other
                }
                stamps => stamps == (MemoryFence, CpuRead),
            }
    });
    edges.extend(internal.into_iter().map(|pair| both(graph, "iso", pair)));

    for pair in
        graph.pairs(|a, b| a.library == b.library && a.is_before(b) && is_awaited(graph, a, b))
    {
        // Waiting for a put shows that its write has started, not that it has finished.
        let finished = !matches!(graph.subevents[pair.0].stamp, RemoteWrite(_));
        edges.push(Edge { happens_before: finished, ..both(graph, "pf", pair) });
    }
    edges
}

/// Whether `wait`, a later call of the same thread, waits for `part`.
fn is_awaited(graph: &Graph<'_>, part: &Subevent<'_>, wait: &Subevent<'_>) -> bool {
    let is_nic_write = |stamp: Stamp, node| stamp == RemoteWrite(node) || stamp == LocalWrite(node);
    match (&wait.call.method, part.stamp) {
        (Method::Wait { work }, LocalRead(_)) => {
            part.library == Library::SharedVariables && part.call.method.work() == Some(work)
        }
        (Method::Wait { work }, RemoteWrite(_) | LocalWrite(_)) => {
            has_issue_order(part) && part.call.method.work() == Some(work)
        }
        // A poll takes the oldest operation towards its node that no earlier poll has taken.
        (&Method::Poll { node }, stamp) if is_nic_write(stamp, node) => {
            let older =
                graph.select(|other| other.is_before(part) && is_nic_write(other.stamp, node));
            let polls = graph.select(|other| {
                other.is_before(wait)
                    && matches!(other.call.method, Method::Poll { node: polled } if polled == node)
            });
            older.len() == polls.len()
        }
        _ => false,
    }
}

/// The edges if `read` reads from `source`, or the initial value, when `later` are the writes after
/// that in modification order. `None` if the library forbids it outright.
pub(crate) fn read_edges(
    graph: &Graph<'_>,
    read: usize,
    source: Option<usize>,
    later: &[usize],
) -> Option<Vec<Edge>> {
    let reader = &graph.subevents[read];
    let shares_store_buffer = |writer: &Subevent<'_>| {
        (writer.stamp, reader.stamp) == (CpuWrite, CpuRead) && writer.thread == reader.thread
    };
    let mut edges = Vec::new();
    if let Some(write) = source {
        // Reading one's own store buffer synchronises with nothing.
        let writer = &graph.subevents[write];
        edges.push(Edge {
            happens_before: !(shares_store_buffer(writer) && writer.is_before(reader)),
            ..both(graph, "rf", (write, read))
        });
    }
    for &write in later.iter().filter(|&&write| write != read) {
        let writer = &graph.subevents[write];
        if reader.library == Library::SharedVariables
            && shares_store_buffer(writer)
            && writer.is_before(reader)
        {
            return None;
        }
        edges.push(Edge {
            issued_before: has_issue_order(reader) && shares_store_buffer(writer),
            ..Edge::new("rb", (read, write))
        });
    }
    Some(edges)
}

/// The pairs that the NIC flush order must put one way round or the other.
pub(crate) fn flush_pairs(graph: &Graph<'_>) -> Vec<(usize, usize)> {
    graph.pairs(|a, b| {
        let on_one_side = matches!((a.stamp, b.stamp), (LocalRead(node), LocalWrite(other)) | (RemoteRead(node), RemoteWrite(other)) if node == other);
        on_one_side && has_issue_order(a) && a.library == b.library && a.thread == b.thread
    })
}

/// An edge of happens-before, and of issued-before if its library has that.
pub(crate) fn both(graph: &Graph<'_>, name: &'static str, pair: (usize, usize)) -> Edge {
    Edge { issued_before: has_issue_order(&graph.subevents[pair.0]), ..Edge::new(name, pair) }
}
