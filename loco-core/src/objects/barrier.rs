//! The barrier.

use super::state_table::StateTable;
use crate::bug::Bug;
use crate::error::{Error, Unreachable};
use crate::ids::{NodeId, Participant, nodes_of};
use crate::manager::Channel;
use crate::thread::Thread;

/// Lets some threads, on any nodes, wait until all of them have arrived.
///
/// ```
/// # use loco_core::{*, objects::*};
/// # demonstrate(3, |channel| {
/// # let everyone = channel.manager().first_threads();
/// let barrier = Barrier::new(channel, &everyone)?;
/// let word = channel.region("word", 8)?;
/// # Ok((barrier, word)) }, async |thread, (barrier, word)| {
///
/// // Once the channel is joined, on each node:
/// if thread.node() == NodeId(1) {
///     thread.put(word.at(NodeId(2), 0), &[7; 8]);
/// }
/// barrier.wait(thread).await?;
/// assert_eq!(*thread.get(word.at(NodeId(2), 0), 8).await?, [7; 8]);
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct Barrier {
    arrivals: StateTable,
    nodes: Vec<NodeId>,
}

impl Barrier {
    /// A barrier among `participants`.
    pub fn new(channel: &Channel<'_>, participants: &[Participant]) -> Result<Self, Error> {
        let nodes = nodes_of(participants);
        Ok(Self {
            arrivals: StateTable::new(&channel.sub_among("sst", &nodes), participants)?,
            nodes,
        })
    }

    /// Waits for the others. Whatever any of them did before, to any node, has then taken effect.
    /// So this barrier is transitive: it carries over to threads that later meet one of them.
    pub async fn wait(&self, thread: &Thread) -> Result<(), Unreachable> {
        self.wait_after_fencing(thread, thread.nodes()).await
    }

    /// Waits for the others. Whatever any of them did before to the participants' nodes has then
    /// taken effect. What they did to other nodes may not have.
    pub async fn wait_among_participants(&self, thread: &Thread) -> Result<(), Unreachable> {
        self.wait_after_fencing(thread, &self.nodes).await
    }

    /// Waits for the others and no more, like `MPI_Barrier`. Their puts may not have landed.
    pub async fn wait_unfenced(&self, thread: &Thread) -> Result<(), Unreachable> {
        let round = unbroken(self.arrivals.mine(thread).load(thread))? + 1;
        self.arrivals.publish(thread, round);
        for row in self.arrivals.rows() {
            unbroken(row.reached(thread, round).await?)?;
        }
        Ok(())
    }

    async fn wait_after_fencing(
        &self,
        thread: &Thread,
        nodes: &[NodeId],
    ) -> Result<(), Unreachable> {
        // Without this, a put to one node could land after another has left the barrier.
        if !thread.has_bug(Bug::BarrierUnfenced)
            && let Err(Unreachable(lost)) = thread.global_fence(nodes.iter().copied()).await
        {
            // Those who are in already would otherwise wait for us for ever.
            self.arrivals.publish(thread, BROKEN | u64::from(lost.0));
        }
        self.wait_unfenced(thread).await
    }
}

/// Set in a row in place of a round, beside the node whose loss has broken the barrier for good.
const BROKEN: u64 = 1 << 63;

fn unbroken(row: u64) -> Result<u64, Unreachable> {
    if row & BROKEN == 0 { Ok(row) } else { Err(Unreachable(NodeId(row as u8))) }
}
