//! LocoKV: a linearizable key-value store on RDMA that speaks the Redis protocol.
//!
//! [`store`] is the library: the same keyspace with no protocol in front. The rest of the crate is
//! the `locokv-server` program. It is built on internal crates, each of which uses only those after
//! it: `locokv-commands`, `locokv-lua`, `locokv-cluster`, `locokv-types`, `locokv-store` and
//! `locokv-resp`.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | [`store`] | the public part of `locokv-store` |
//! | `fatal` | the error that ends the program |
//! | `allocator`, `logging`, `runtime` | the process's allocator, log, event loops and signals |
//! | `config` | the configuration file and the environment |
//! | `doctor` | checks of the host |
//! | `sockets` | listening, TLS and closing |
//! | `state` | what all of a node's threads share |
//! | `metrics` | the node's figures, for Prometheus and INFO |
//! | `pipeline` | running one client's requests against the store |
//! | `connection` | reading one client's requests and sending its replies |
//! | `node` | a running node: its threads, its start and its stop |
//! | `local_cluster` | several nodes on one host |
//! | `cli` | the command line |

mod allocator;
mod cli;
mod config;
mod connection;
mod doctor;
mod fatal;
mod local_cluster;
mod logging;
mod metrics;
mod node;
mod pipeline;
mod runtime;
mod sockets;
mod state;
pub mod store;

#[doc(hidden)]
pub use {allocator::Allocator, cli::main};
