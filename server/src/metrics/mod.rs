//! The node's figures, for Prometheus and INFO.
//!
//! The data path only raises its own thread's counters, and a scrape sums them. To add a metric, count
//! it where it happens, and give it a row in `series`.
//!
//! Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `process` | what the kernel says of this process |
//! | `series` | each figure's name, help text and source |
//! | `prometheus` | the text of `/metrics` |
//! | `info` | the text of INFO |
//! | `http` | `/metrics`, `/healthz` and `/readyz` |

mod http;
mod info;
mod process;
mod prometheus;
mod series;

pub(crate) use http::serve;
pub(crate) use info::{info, reset_statistics};
