//! A running node. The main thread listens and hands each connection to a worker thread, which
//! serves it from then on.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `handle` | what commands may ask of the node |
//! | `epochs` | gives a worker thread each epoch's store, and drives its queues |
//! | `workers` | the worker threads |
//! | `main_thread` | starts the node, accepts clients, and stops it |

mod epochs;
mod handle;
mod main_thread;
mod workers;

pub(crate) use main_thread::run;
