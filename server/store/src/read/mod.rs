//! Reading slots.
//!
//! | file | holds |
//! |---|---|
//! | `reader` | getting a key's slots and validating them, which writers do too |
//! | `lock_free` | the read protocol, and why it is linearizable |
//! | `prefetched` | its fast paths, for the keys of a pipeline |
//! | `long_value` | the fast path for a long value, which reads it into the reply |
//! | `page_reader` | getting a value's pages, and why they are consistent with its root |
//! | `paging` | running a caller's function, at once or on a fiber, so that it can get pages |
//! | `entry_pages` | an entry's pages, as that function sees them |

mod entry_pages;
mod lock_free;
mod long_value;
mod page_reader;
mod paging;
mod prefetched;
mod reader;

pub use entry_pages::Page;
pub(crate) use lock_free::{LockFree, read_one, read_set};
pub(crate) use long_value::append_long_value;
pub(crate) use page_reader::{Failure, suspend};
pub use page_reader::{PAGE_CACHE_BYTES, PageUnavailable};
pub(crate) use paging::Paging;
pub(crate) use prefetched::{prefetch, read_at_once, read_each};
pub(crate) use reader::{Fetch, Reader};
