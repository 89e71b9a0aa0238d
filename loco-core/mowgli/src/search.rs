//! Trying every execution of a program.
//!
//! The choices are, in order: which calls fail, each cell's modification order, what each read
//! reads from, and the NIC flush order. Each choice adds edges, and a branch ends at its first cycle.

use std::collections::BTreeMap;

use crate::graph::{Graph, can_fail};
use crate::library::{Edge, barrier, memory, ring_buffer};
use crate::program::{Outcome, Program};
use crate::relation::{MAX_SUBEVENTS, Order};
use crate::values::Values;
use crate::witness::Witness;

const MAX_FALLIBLE_CALLS: usize = 12;
/// About a second's work.
const MAX_CHOICES: u64 = 1_000_000;
const MAX_OUTCOMES: usize = 10_000;

/// Each allowed outcome, with an execution that gives it.
pub type Outcomes = BTreeMap<Outcome, Witness>;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the program is too large to check: it has more than {limit} {what}. Make it shorter")]
pub struct TooLarge {
    limit: u64,
    what: &'static str,
}

/// The orders of an execution so far.
#[derive(Clone)]
struct Orders {
    happens_before: Order,
    issued_before: Order,
}

struct Search<'a> {
    graph: &'a Graph<'a>,
    /// The writes of each cell. Those that have been given their place come first, in order.
    cells: Vec<Vec<usize>>,
    reads: Vec<usize>,
    flush_pairs: Vec<(usize, usize)>,
    edges: Vec<Edge>,
    choices: &'a mut u64,
    outcomes: &'a mut Outcomes,
}

type Searched = Result<(), TooLarge>;

pub fn outcomes(program: &Program) -> Result<Outcomes, TooLarge> {
    let calls = program.threads.iter().flat_map(|thread| &thread.calls);
    let fallible = calls.clone().filter(|call| can_fail(program, &call.method)).count();
    check(calls.count(), MAX_SUBEVENTS, "subevents")?;
    check(fallible, MAX_FALLIBLE_CALLS, "calls that can fail")?;
    let (mut outcomes, mut choices) = (Outcomes::new(), 0);
    for failures in 0..1 << fallible {
        let graph = Graph::new(program, failures);
        check(graph.subevents.len(), MAX_SUBEVENTS, "subevents")?;
        Search::new(&graph, &mut choices, &mut outcomes).run()?;
    }
    Ok(outcomes)
}

fn check(count: usize, limit: usize, what: &'static str) -> Searched {
    if count <= limit { Ok(()) } else { Err(TooLarge { limit: limit as u64, what }) }
}

impl<'a> Search<'a> {
    fn new(graph: &'a Graph<'a>, choices: &'a mut u64, outcomes: &'a mut Outcomes) -> Self {
        let mut cells: Vec<Vec<usize>> = Vec::new();
        for (write, subevent) in
            graph.select(|subevent| memory::is_memory(subevent) && subevent.stamp.writes())
        {
            match cells.iter_mut().find(|writes| graph.subevents[writes[0]].cell == subevent.cell) {
                Some(writes) => writes.push(write),
                None => cells.push(vec![write]),
            }
        }
        let reads = graph.select(|subevent| {
            memory::is_memory(subevent) && subevent.stamp.reads() && subevent.cell.is_some()
        });
        let reads = reads.into_iter().map(|(read, _)| read).collect();
        Self {
            graph,
            cells,
            reads,
            flush_pairs: memory::flush_pairs(graph),
            edges: Vec::new(),
            choices,
            outcomes,
        }
    }

    fn run(&mut self) -> Searched {
        let graph = self.graph;
        let Some(ring_edges) = ring_buffer::edges(graph) else { return Ok(()) };
        let preserved = graph
            .pairs(|a, b| a.is_before(b) && a.stamp.precedes(b.stamp))
            .into_iter()
            .map(|pair| Edge::new("ppo", pair));
        let edges: Vec<_> = preserved
            .chain(memory::fixed_edges(graph))
            .chain(barrier::edges(graph))
            .chain(ring_edges)
            .collect();
        let empty = Order::new(graph.subevents.len());
        let Some(orders) =
            self.extend(&Orders { happens_before: empty.clone(), issued_before: empty }, &edges)?
        else {
            return Ok(());
        };
        // Program order has done its work once it is in the orders, and would only slow the rest.
        self.edges.extend(edges.into_iter().filter(|edge| !edge.name.ends_with("ppo")));
        self.order_writes(&orders, 0, 0)
    }

    fn order_writes(&mut self, orders: &Orders, cell: usize, placed: usize) -> Searched {
        let Some(writes) = self.cells.get(cell) else { return self.choose_sources(orders, 0) };
        if placed == writes.len() {
            return self.order_writes(orders, cell + 1, 0);
        }
        for next in placed..writes.len() {
            self.cells[cell].swap(placed, next);
            let (done, rest) = self.cells[cell].split_at(placed + 1);
            let edges: Vec<_> =
                rest.iter().map(|&later| Edge::new("mo", (done[placed], later))).collect();
            self.with(orders, &edges, |search, orders| {
                search.order_writes(orders, cell, placed + 1)
            })?;
            self.cells[cell].swap(placed, next);
        }
        Ok(())
    }

    fn choose_sources(&mut self, orders: &Orders, chosen: usize) -> Searched {
        let Some(&read) = self.reads.get(chosen) else {
            let outcome = Values { graph: self.graph, edges: &self.edges }.outcome();
            return outcome.map_or(Ok(()), |outcome| self.order_flushes(orders, 0, &outcome));
        };
        let subevents = &self.graph.subevents;
        let writes = self
            .cells
            .iter()
            .find(|writes| subevents[writes[0]].cell == subevents[read].cell)
            .cloned()
            .unwrap_or_default();
        for seen in 0..=writes.len() {
            if let Some(edges) = memory::read_edges(
                self.graph,
                read,
                writes[..seen].last().copied(),
                &writes[seen..],
            ) {
                self.with(orders, &edges, |search, orders| {
                    search.choose_sources(orders, chosen + 1)
                })?;
            }
        }
        Ok(())
    }

    /// The flush order changes no value, so one that fits is enough.
    fn order_flushes(&mut self, orders: &Orders, ordered: usize, outcome: &Outcome) -> Searched {
        if self.outcomes.contains_key(outcome) {
            return Ok(());
        }
        let Some(&(read, write)) = self.flush_pairs.get(ordered) else {
            if !self
                .edges
                .iter()
                .any(|edge| edge.name == "fb" && orders.happens_before.has(edge.to, edge.from))
            {
                self.outcomes.insert(outcome.clone(), Witness::new(self.graph, &self.edges));
            }
            return check(self.outcomes.len(), MAX_OUTCOMES, "outcomes");
        };
        for pair in [(read, write), (write, read)] {
            self.with(orders, &[memory::both(self.graph, "nfo", pair)], |search, orders| {
                search.order_flushes(orders, ordered + 1, outcome)
            })?;
        }
        Ok(())
    }

    /// Goes on with `edges` added, unless they make a cycle.
    fn with(
        &mut self,
        orders: &Orders,
        edges: &[Edge],
        go_on: impl FnOnce(&mut Self, &Orders) -> Searched,
    ) -> Searched {
        let Some(orders) = self.extend(orders, edges)? else { return Ok(()) };
        let before = self.edges.len();
        self.edges.extend(edges);
        go_on(self, &orders)?;
        self.edges.truncate(before);
        Ok(())
    }

    fn extend(&mut self, orders: &Orders, edges: &[Edge]) -> Result<Option<Orders>, TooLarge> {
        *self.choices += 1;
        if *self.choices > MAX_CHOICES {
            return Err(TooLarge { limit: MAX_CHOICES, what: "partial executions" });
        }
        let Orders { mut happens_before, mut issued_before } = orders.clone();
        let add = |edge: &Edge| {
            (!edge.happens_before || happens_before.add_all(edge.from, 1 << edge.to))
                && (!edge.issued_before || issued_before.add_all(edge.from, 1 << edge.to))
        };
        // What starts before another subevent and takes no time also finishes before it.
        let acyclic = edges.iter().all(add)
            && self.graph.subevents.iter().enumerate().all(|(index, subevent)| {
                !subevent.stamp.is_instantaneous()
                    || happens_before.add_all(index, issued_before.successors(index))
            });
        Ok(acyclic.then_some(Orders { happens_before, issued_before }))
    }
}
