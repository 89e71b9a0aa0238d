//! LocoKV: a linearizable key-value store on RDMA that speaks the Redis protocol.
//!
//! [`store`] is the library: the same keyspace with no protocol in front. The rest of the crate is
//! the `locokv-server` program, whose dependencies point one way:
//!
//! | module | job |
//! |---|---|
//! | `cli`, `config`, `local_cluster` | the command line and the configuration file |
//! | `allocator` | the allocator under a limit on the process |
//! | `doctor`, `logging` | what an operator is told |
//! | `server` | a node's threads and sockets, and each connection's pipeline |
//! | `resp` | requests and replies as bytes |
//! | `commands` | the command table, and what each command does to its keys |
//! | `metrics` | counts for Prometheus |
//! | `membership` | which nodes are members, their leases and copies, and saves |
//! | `snapshot`, `data_dir` | files |
//! | [`store`] | keys and values, on `loco-core` |

mod allocator;
mod cli;
mod commands;
mod config;
mod doctor;
mod fatal;
mod local_cluster;
mod logging;
mod metrics;
mod server;
pub mod store;

#[doc(hidden)]
pub use cli::main;
