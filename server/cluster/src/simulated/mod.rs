//! The store on the simulated fabric, against the linearizability checker.
//!
//! | module | holds |
//! |---|---|
//! | `collections` | operations on values with pages, and their model |
//! | `commands` | what a history's writes do, and forwarding them |
//! | `checker` | running operations, logging them, and trying seeds |
//! | `fixed_cluster` | nodes with fixed members |
//! | `disks`, `cluster` | nodes that go through epochs, with the real planner and snapshots |
//! | `steady`, `expiry`, `scale` | the tests with fixed members |
//! | `failover`, `absences`, `background`, `compaction`, `full`, `forwarding`, `pages`, `transactions`, `waiting` | the tests with epochs |

mod absences;
mod background;
mod checker;
mod cluster;
mod collections;
mod commands;
mod compaction;
mod disks;
mod expiry;
mod failover;
mod fixed_cluster;
mod forwarding;
mod full;
mod pages;
mod scale;
mod steady;
mod transactions;
mod waiting;
