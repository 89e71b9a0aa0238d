//! The shared state table.

use super::variable::OwnedVariable;
use crate::error::{Error, Unreachable};
use crate::ids::Participant;
use crate::manager::Channel;
use crate::thread::Thread;

/// A row of one word for each of some threads. Each writes its own and reads all.
///
/// ```
/// # use loco_core::{*, objects::*};
/// # demonstrate(3, |channel| {
/// # let everyone = channel.manager().first_threads();
/// let table = StateTable::new(channel, &everyone)?;
/// # Ok(table) }, async |thread, table| {
///
/// // Once the channel is joined, on each node:
/// table.publish(thread, thread.node().0.into());
/// table.all_reached(thread, 1).await?;
/// assert_eq!(table.rows().iter().map(|row| row.load(thread)).sum::<u64>(), 1 + 2 + 3);
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct StateTable {
    rows: Vec<OwnedVariable>,
}

impl StateTable {
    /// A table whose rows start at zero, with a copy on each of the channel's nodes.
    pub fn new(channel: &Channel<'_>, owners: &[Participant]) -> Result<Self, Error> {
        let row = |(index, &owner)| OwnedVariable::new(&channel.sub(&format!("ov{index}")), owner);
        Ok(Self { rows: owners.iter().enumerate().map(row).collect::<Result<_, _>>()? })
    }

    /// Every row, in the order of their owners as given.
    pub fn rows(&self) -> &[OwnedVariable] {
        &self.rows
    }

    /// The row of `thread`.
    ///
    /// # Panics
    /// If it has none.
    pub fn mine(&self, thread: &Thread) -> &OwnedVariable {
        self.rows.iter().find(|row| row.owner() == thread.id()).expect("the thread has a row")
    }

    /// Sets the row of `thread`, sends it to every node and wakes the other rows' owners.
    pub fn publish(&self, thread: &Thread, value: u64) {
        let mine = self.mine(thread);
        mine.store(thread, value);
        mine.broadcast(thread);
        self.rows
            .iter()
            .map(OwnedVariable::owner)
            .filter(|&owner| owner != thread.id())
            .for_each(|owner| thread.wake(owner));
    }

    /// Waits until every row is at least `target`.
    pub async fn all_reached(&self, thread: &Thread, target: u64) -> Result<(), Unreachable> {
        for row in &self.rows {
            row.reached(thread, target).await?;
        }
        Ok(())
    }
}
