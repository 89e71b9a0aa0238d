//! Saving the whole cluster as one cut, while it serves. The leader takes every member through these steps, and waits
//! for all after each:
//!
//! 1. **List orphans**: finish removing old files, and list those of saves that were cut short. If there are any, the
//!    leader makes sure that they can never count, and has them **discarded**.
//! 2. **Begin** a new segment of the log, and log every commit, whatever the policy.
//! 3. Say the latest **stamp**. The highest is the save's *start*.
//! 4. **Write** every whole copy to a file, once the commits up to the start have ended. So the snapshot has as many
//!    copies as the memory. It has some later writes too, and lacks others.
//! 5. Say the latest **stamp** again. The highest is the save's *end*.
//! 6. **Cut** there, and sync the log. The entries between start and end make the file exact.
//! 7. **Release** what step 2 has taken.
//! 8. **Sync** the file, and give it its name.
//!
//! The save counts once it is in the cluster state. Only then are older files removed.
//!
//! When no write can be made anyway, the members *freeze* in step 2 instead, and skip 5 and 6. That is so when a log is
//! failing, which a save may cure, and when writes have stopped for nodes to leave. Such a last save counts with any
//! files that between them have every partition: one full disk must not cost the cluster its last writes.
//!
//! | module | holds |
//! |---|---|
//! | `session` | what one member does in steps 2 to 8 |
//! | `participant` | running those in a live node, and step 1 |
//! | `steps` | their order |
//! | `coordinator` | asking for a save, and leading one |

mod coordinator;
mod participant;
mod session;
mod steps;

pub(crate) use coordinator::SaveCoordinator;
pub(crate) use participant::SaveParticipant;
#[cfg(test)]
pub(crate) use session::{Member, SaveSession};
#[cfg(test)]
pub(crate) use steps::run_steps;
