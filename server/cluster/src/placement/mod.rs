//! Planning the next view from what the leader has heard. It does no I/O.
//!
//! A copy moves by being added, filled, and only then dropped elsewhere, so no step lowers the
//! number of whole copies. A partition whose whole copies are all with absent nodes waits for them,
//! since they may be alive. Only when each has come back as a new process does it start over, from
//! a disk or empty. But if no member is left running, one log of it is enough.
//!
//! Nothing is placed on a node that has no room for it. A partition that is only on a
//! disk has the first claim, then the copies that belong on that node, then those that
//! substitute for an absent one. Among equals, a partition that is short of a copy goes first.
//!
//! | module | holds |
//! |---|---|
//! | `room` | how much of each node's arena is left |
//! | `balance` | each partition's home nodes |
//! | `input` | what the leader tells the planner |
//! | `restart` | the cut that a cluster comes back at after a power cut |
//! | `planner` | the view under construction, and the steps that add and drop copies |
//! | `sources` | the steps that keep track of what each disk has |
//! | `loads` | the steps for partitions that no node has in memory |
//! | `next_view` | the order of the steps, and whether their result is worth a new epoch |

mod balance;
mod input;
mod loads;
mod next_view;
mod planner;
mod restart;
mod room;
mod sources;
#[cfg(test)]
mod tests;

pub(crate) use input::{PlanInput, PresentNode};
pub(crate) use next_view::next_view;
pub(crate) use room::Sizes;
