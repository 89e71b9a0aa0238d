//! The partitions whose index entries go to joining nodes in this epoch, behind the service.

use std::collections::BTreeSet;

use crate::layout::Partition;

/// Recovery decides on them.
#[derive(Default)]
pub(crate) struct IndexTransfers {
    /// Those that this node has yet to get. Its gate is shut until there are none.
    pub lacking: BTreeSet<Partition>,
    /// Those whose primary it is, and that some other node lacks.
    pub owed: Vec<Partition>,
}
