//! Fabrics, which carry puts, gets and atomics between nodes.
//!
//! Each row imports only from the rows before it, and no fabric imports another.
//!
//! | module | job |
//! |---|---|
//! | `connection`, `doorbell`, `rdma_port` | exchanging offers with peers; waking a thread; options for RDMA ports |
//! | `operation`, `liveness` | the one-sided operations; which nodes are lost |
//! | `traits` | what a fabric implements |
//! | `shm`, `tcp`, `verbs`, `sim` | the fabrics |
//! | `kind` | the fabrics' names, and opening the one that a configuration names |

mod connection;
mod doorbell;
mod kind;
mod liveness;
mod operation;
mod rdma_port;
mod shm;
#[cfg(feature = "sim")]
pub(crate) mod sim;
mod tcp;
mod traits;
#[cfg(feature = "rdma")]
mod verbs;

pub(crate) use connection::{Closer, Streams};
pub(crate) use doorbell::Doorbells;
pub use kind::{FabricKind, list_ports};
pub(crate) use liveness::Liveness;
pub(crate) use operation::{Atomic, DEVICE_MEMORY, Operation};
pub(crate) use rdma_port::LinkLayer;
pub use rdma_port::{PortInfo, VerbsOptions};
#[cfg(fuzzing)]
pub use tcp::check_responder;
pub(crate) use traits::{Backend, Event, Fabric, FabricConfig, Port, QUEUE_DEPTH};
