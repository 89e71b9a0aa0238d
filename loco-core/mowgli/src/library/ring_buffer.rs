//! The ring buffer, in both of its semantics.
//!
//! A reader skips no message and takes none twice, so its n-th successful receive reads the n-th
//! successful submit. A failed receive *fails before* each message that its thread has yet to take.
//! The strong semantics makes that an edge of happens-before. The weak one only forbids the reverse.

use super::edge::Edge;
use crate::graph::{Cell, Graph, Library};
use crate::program::{Kind, Method};

/// `None` if more is received than was submitted. An edge that is in neither order must not be
/// reversed by happens-before.
pub(crate) fn edges(graph: &Graph<'_>) -> Option<Vec<Edge>> {
    let mut edges = Vec::new();
    for (index, receive) in graph.select(|subevent| subevent.library == Library::RingBuffer) {
        let Method::Receive { object } = receive.call.method else { continue };
        let cell = Some(Cell { object, node: graph.program.threads[receive.thread].node });
        let messages = graph.select(|other| other.cell == cell && other.stamp.writes());
        let taken = graph
            .select(|other| other.cell == cell && other.stamp.reads() && other.is_before(&receive))
            .len();
        let mut pending = messages.into_iter().skip(taken).map(|(message, _)| message);
        if receive.failed {
            let strong = graph.program.objects[object].kind == Kind::Ring { weak: false };
            edges.extend(pending.map(|message| Edge {
                happens_before: strong,
                ..Edge::new("fb", (index, message))
            }));
        } else {
            edges.push(Edge::new("rf", (pending.next()?, index)));
        }
    }
    Some(edges)
}
