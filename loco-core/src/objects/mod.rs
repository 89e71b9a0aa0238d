//! The composable objects. Each is built on a [`Channel`](crate::Channel) of its own, in the same
//! way on every participant, and larger ones are built of smaller ones on sub-channels.
//!
//! | object | built of |
//! |---|---|
//! | [`SharedVariable`], [`AtomicVariable`] | a region |
//! | [`OwnedVariable`] | a shared variable |
//! | [`StateTable`] | an owned variable for each thread |
//! | [`Barrier`] | a state table and the global fence |
//! | [`ChecksummedValue`] | a region and a [`Seal`] |
//! | [`GuardedValue`] | a region, and put fences |
//! | [`RingBuffer`] | a region, and owned variables for its head and tails |
//! | [`TicketLocks`] | a region of words that only atomics touch |

mod barrier;
mod checksummed;
mod guarded;
mod ring_buffer;
mod state_table;
mod ticket_lock;
mod variable;

pub use barrier::Barrier;
pub use checksummed::{ChecksummedValue, Seal};
pub use guarded::GuardedValue;
pub use ring_buffer::{Position, RingBuffer, RingReader, RingWriter};
pub use state_table::StateTable;
pub use ticket_lock::{LockGuard, LockId, LockRequest, Locker, TicketLocks};
pub use variable::{AtomicVariable, OwnedVariable, SharedVariable};
