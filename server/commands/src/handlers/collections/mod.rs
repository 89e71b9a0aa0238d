//! What the commands of several collection types share. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `bounds` | stopping a reply that has no more room, and looking members up in batches |
//! | `gathered` | members that a command holds in memory, within its client's limit |
//! | `algebra` | unions, intersections and differences |
//! | `random` | HRANDFIELD, SRANDMEMBER and ZRANDMEMBER |
//! | `scan` | the options and the reply of SCAN and its kin |
//! | `pop` | the arguments of LMPOP and ZMPOP |

mod algebra;
mod bounds;
mod gathered;
mod pop;
mod random;
mod scan;

pub(crate) use algebra::{Aggregate, Operation, Source, combine, count_shared};
pub(crate) use bounds::{check_room, in_batches};
pub(crate) use gathered::Gathered;
pub(crate) use pop::MultiPop;
pub(crate) use random::{Population, draw_distinct, reply_random};
pub(crate) use scan::{ScanOptions, reply_scan};
