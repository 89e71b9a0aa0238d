//! The state that the cluster agrees on through Raft. It does no I/O.
//!
//! These types are stored and sent with postcard, so a change to the order or the types of their
//! fields is a new format.
//!
//! | module | holds |
//! |---|---|
//! | `ids` | the identifiers of a cluster, a process, a disk and a save |
//! | `partition_set` | a set of partitions |
//! | `sources` | what the nodes' disks have of each partition |
//! | `view` | one epoch's members and partition map |
//! | `cluster_state` | the view together with the recorded saves |
//! | `group` | a Raft group, and the state that it starts from |

mod cluster_state;
mod group;
mod ids;
mod partition_set;
mod sources;
mod view;

pub(crate) use cluster_state::{ClusterState, Save};
pub(crate) use group::{Group, GroupId, majority_of};
pub(crate) use ids::{ClusterId, DiskId, Incarnation, SNAPSHOT_PREFIX, SaveId, node_of};
pub(crate) use partition_set::PartitionSet;
pub(crate) use sources::{Source, Sources, Span};
pub(crate) use view::{Halt, MemberState, NodeRecord, View};
