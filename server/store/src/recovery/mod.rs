//! How each epoch starts from whatever the last has left.
//!
//! | file | holds |
//! |---|---|
//! | `exchange` | how the nodes talk meanwhile |
//! | `replay` | finishing or undoing the commits that were under way |
//! | `indexes` | making the indexes fit the new placement, the slots, and each other |
//! | `steps` | the order of it all, and why that is enough |

mod exchange;
mod indexes;
mod replay;
mod steps;

pub(crate) use steps::{read_previous_epoch, recover};
