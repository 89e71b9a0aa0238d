//! One client's connection. `input` buffers and parses what the client sends. `serve`, which imports
//! it, hands the requests to the pipeline and sends the replies.

mod input;
mod serve;

pub(crate) use serve::{BusyCount, serve};
