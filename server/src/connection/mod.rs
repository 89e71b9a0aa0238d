//! Clients' connections. `input` buffers and parses what a client sends, and `poller` waits for more of
//! that. `serve`, which imports both, hands the requests to the pipeline and sends the replies.

mod input;
mod poller;
mod serve;

pub(crate) use poller::Poller;
pub(crate) use serve::serve;
