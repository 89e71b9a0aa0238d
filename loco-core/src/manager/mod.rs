//! Forming a cluster: finding and authenticating peers, and matching channels by name.
//!
//! Each row uses only the rows before it.
//!
//! | module | job |
//! |---|---|
//! | `config`, `allocator`, `mailbox` | a node's settings; handing out memory; the messages that join channels |
//! | `layout`, `region`, `link` | offsets in network memory; a named range of it; an authenticated connection |
//! | `hello` | dialing a peer, and comparing settings with it |
//! | `mesh` | the peer port, and the links between all members of a generation |
//! | `node` | [`Manager`] |
//! | `channel`, `host`, `simulated` | [`Channel`]; [`Host`], which forms one manager after another; managers for a simulation |

mod allocator;
mod channel;
mod config;
mod hello;
mod host;
mod layout;
mod link;
mod mailbox;
mod mesh;
mod node;
mod region;
#[cfg(feature = "sim")]
mod simulated;

pub use channel::Channel;
pub use config::{Config, Peer, Secret};
pub use host::Host;
pub use link::Link;
#[cfg(fuzzing)]
pub use link::check_link;
pub use node::Manager;
pub use region::Region;
