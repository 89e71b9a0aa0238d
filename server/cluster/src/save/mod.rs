//! Saving the whole cluster as one cut. The leader takes every member through these steps, and
//! waits for all after each:
//!
//! 1. **List orphans**: finish removing old files, and list those of saves that were cut short. If
//!    there are any, the leader makes sure that they can never count, and has them **discarded**.
//! 2. **Freeze**: start no write, and finish those under way. Reads go on.
//! 3. **Write** every whole copy to a file, so that the snapshot has as many copies as the memory.
//! 4. **Release** the writes, which have not waited for the disk.
//! 5. **Sync** the file, and give it its name.
//!
//! The save counts once it is in the cluster state. Only then are older files removed. When writes
//! have stopped for nodes to leave, it counts with any files that between them have every
//! partition: one full disk must not cost the cluster its last writes.
//!
//! | module | holds |
//! |---|---|
//! | `participant` | one member's part in each step |
//! | `coordinator` | asking for a save, and leading one |

mod coordinator;
mod participant;

pub(crate) use coordinator::SaveCoordinator;
#[cfg(test)]
pub(crate) use coordinator::files_to_record;
#[cfg(test)]
pub(crate) use participant::write_copies;
pub(crate) use participant::{SaveParticipant, SaveSession};
