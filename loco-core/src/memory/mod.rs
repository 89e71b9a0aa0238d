//! Mappings whose words may change at any moment, and so are only ever used as atomics.
//!
//! | file | holds |
//! |---|---|
//! | `network` | a node's network memory, which peers and NICs reach |
//! | `words` | private memory that threads read without a lock, and whose pages can be given back |

mod network;
mod words;

pub use network::prefetch;
pub(crate) use network::{
    CACHE_LINE, FENCE_WORD, HEADER_BYTES, HUGE_PAGE, MAX_THREADS, Memory, WORD, sleep_flag,
};
pub use words::Words;
