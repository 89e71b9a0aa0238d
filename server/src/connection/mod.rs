//! Clients' connections. `input` buffers and parses what a client sends, and `poller` waits for more of
//! that. `serve`, which imports both, hands the requests to the pipeline and sends the replies.

mod input;
mod poller;
mod serve;
mod withheld;

pub(crate) use poller::Poller;
pub(crate) use serve::serve;
pub(crate) use withheld::LogWaiters;
