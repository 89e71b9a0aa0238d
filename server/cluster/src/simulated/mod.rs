//! The store on the simulated fabric, against the linearizability checker.
//!
//! | module | holds |
//! |---|---|
//! | `collections` | operations on values with pages, and their model |
//! | `commands` | what a history's writes do, and forwarding them |
//! | `checker` | running operations, logging them, and trying seeds |
//! | `fixed_cluster` | nodes with fixed members |
//! | `disks`, `cluster` | nodes that go through epochs, with the real planner, log and snapshots |
//! | `saves`, `at_rest` | saving those, and checking them |
//! | `steady`, `expiry`, `scale` | the tests with fixed members |
//! | `failover`, `absences`, `background`, `compaction`, `full`, `forwarding`, `pages`, `transactions`, `waiting` | the tests with epochs |
//! | `durability`, `power_run`, `power_cuts` | the model of power cuts, its runs, and its tests |
//! | `soak` | all kinds of histories, for a given time |

mod absences;
mod at_rest;
mod background;
mod checker;
mod cluster;
mod collections;
mod commands;
mod compaction;
mod disks;
mod durability;
mod expiry;
mod failover;
mod fixed_cluster;
mod forwarding;
mod full;
mod pages;
mod power_cuts;
mod power_run;
mod saves;
mod scale;
mod soak;
mod steady;
mod transactions;
mod waiting;
