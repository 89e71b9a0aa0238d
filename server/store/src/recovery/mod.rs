//! How each epoch starts from whatever the last has left.
//!
//! | file | holds |
//! |---|---|
//! | `exchange` | how the nodes talk meanwhile |
//! | `reshape` | making the index fit the new placement |
//! | `replay` | finishing or undoing the commits that were under way |
//! | `suspects` | making the indexes fit the slots and each other, for the keys of those |
//! | `digests` | finding the members that lack whole partitions |
//! | `steps` | the order of it all, and why that is enough |

mod digests;
mod exchange;
mod replay;
mod reshape;
mod steps;
mod suspects;

pub(crate) use steps::{read_previous_epoch, recover};
