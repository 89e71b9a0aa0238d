//! Pub/sub and MONITOR. None of these modules imports another.
//!
//! | module | commands |
//! |---|---|
//! | `subscribe` | SUBSCRIBE, UNSUBSCRIBE, their variants and MONITOR |
//! | `publish` | PUBLISH and SPUBLISH |
//! | `inspect` | PUBSUB |

mod inspect;
mod publish;
mod subscribe;

pub(crate) use inspect::{Inspection, inspect, inspect_inside};
pub use publish::publish_all;
pub(crate) use publish::{publish, publish_inside};
pub(crate) use subscribe::{monitor, subscribe, unsubscribe};
