//! One thread's view of network memory. [`Thread`] states the memory model.
//!
//! Each row uses only the rows before it.
//!
//! | module | job |
//! |---|---|
//! | `staging`, `waits`, `poller`, `window` | memory for transfers; timers; sleeping in `epoll`; a set of operations in flight |
//! | `queues` | a queue to each node whose memory is not mapped |
//! | `handle` | [`Thread`] and its state |
//! | `cpu`, `work` | loads, stores and the clock; the future of one operation |
//! | `operations`, `tasks` | puts, gets, atomics and fences; spawning and waiting |
//! | `driver` | the loop that runs a thread |

mod cpu;
mod driver;
mod handle;
mod operations;
mod poller;
mod queues;
mod staging;
mod tasks;
mod waits;
mod window;
mod work;

pub(crate) use cpu::copy_out;
pub use driver::Driver;
pub(crate) use handle::Parts;
pub use handle::Thread;
pub(crate) use staging::STAGING_BYTES;
pub use window::Window;
pub use work::{AckKey, Work, WorkId};
