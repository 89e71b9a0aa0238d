//! The settings that commands obey. Each module may import only those listed before it.
//!
//! | module | holds |
//! |---|---|
//! | `events` | which keyspace notifications are sent |
//! | `fixed` | those that stay as the node was started |
//! | `live` | those that CONFIG SET changes |

mod events;
mod fixed;
mod live;

pub use events::Events;
pub use fixed::Settings;
pub(crate) use live::Update;
pub(crate) use live::parse_size;
pub use live::{LiveSettings, Setting};
