//! What the commands of several collection types share. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `bounds` | stopping a reply that has no more room, and looking members up in batches |
//! | `memory` | what a command counts against its client's memory |
//! | `gathered` | members that a command holds in memory |
//! | `algebra` | unions, intersections and differences |
//! | `random` | HRANDFIELD, SRANDMEMBER and ZRANDMEMBER |
//! | `scan` | the options and the reply of SCAN and its kin |
//! | `pop` | the arguments of LMPOP and ZMPOP |

mod algebra;
mod bounds;
mod gathered;
mod memory;
mod pop;
mod random;
mod scan;

pub(crate) use algebra::{Aggregate, Operation, Source, combine, count_shared};
pub(crate) use bounds::{check_room, in_batches};
pub(crate) use gathered::Gathered;
pub(crate) use memory::{ELEMENT_PAGE_BYTES, MEMBER_PAGE_BYTES, Meter, reserve_edit};
pub(crate) use pop::MultiPop;
pub(crate) use random::{Population, Visit, draw_distinct, reply_random};
pub(crate) use scan::{ScanOptions, reply_scan};
