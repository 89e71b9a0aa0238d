//! Sockets, with no knowledge of requests. Each module may import only those listed before it.
//!
//! | module | job |
//! |---|---|
//! | `listener` | opening ports and accepting connections |
//! | `stream` | the TLS handshake, and closing a connection |
//! | `rejections` | sending an error to a client that will not be served |

mod listener;
mod rejections;
mod stream;

pub(crate) use listener::{accept, keep_alive, listen};
pub(crate) use rejections::Rejections;
pub(crate) use stream::{Stream, acceptor, handshake, linger};
