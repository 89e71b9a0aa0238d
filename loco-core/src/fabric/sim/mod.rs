//! The simulated fabric: CPUs and NICs that reorder all that the memory model allows.
//! [`Simulation`](crate::sim::Simulation) builds managers on it and runs their threads.
//!
//! Each row uses only the rows before it.
//!
//! | module | job |
//! |---|---|
//! | `queue`, `visibility` | which queued operations may go next; which puts a CPU cannot see yet |
//! | `world` | the state of all nodes |
//! | `nic` | performs queued operations |
//! | `store_buffer` | drains a CPU's stores and posted operations |
//! | `faults` | crashes, pauses and cut links |
//! | `scheduler` | picks the next step |
//! | `cpu` | one thread's port, loads and stores |
//! | `fabric` | one node's end of the fabric |

mod cpu;
mod fabric;
mod faults;
mod nic;
mod queue;
mod scheduler;
mod store_buffer;
mod visibility;
mod world;

pub(crate) use cpu::Cpu;
pub(crate) use fabric::open;
pub(crate) use scheduler::ThreadStatus;
pub(crate) use world::World;
