//! An asynchronous client for LocoKV, or for any server that speaks the Redis protocol.
//!
//! ```no_run
//! use locokv_client::{Client, Command, Options};
//!
//! # async fn example() -> Result<(), locokv_client::Error> {
//! let nodes = ["127.0.0.1:6379", "127.0.0.1:6380", "127.0.0.1:6381"];
//! let mut client = Client::connect(nodes, Options::default()).await?;
//! client.set("greeting", "hello").await?;
//! assert_eq!(client.get::<String>("greeting").await?.as_deref(), Some("hello"));
//!
//! // Move 10 from one account to another, unless that would overdraw it.
//! loop {
//!     client.watch(&["from"]).await?;
//!     if client.get::<i64>("from").await? < Some(10) {
//!         break client.unwatch().await?;
//!     }
//!     let transfer = [["DECRBY", "from", "10"], ["INCRBY", "to", "10"]].map(Command::from_iter);
//!     if client.transaction(&transfer).await?.is_some() {
//!         break;
//!     }
//! }
//! # Ok(())
//! # }
//! ```
//!
//! A [`Client`] moves on to another node when one fails. It repeats only what is known to have
//! changed nothing, and reports a write whose outcome is unknown as [`Error::InDoubt`].
//! A [`Connection`] is the layer below: one node, and no second tries.

mod client;
mod command;
mod connection;
mod decoder;
mod error;
mod from_reply;
mod options;
mod reply;
mod session;
mod tls_errors;
mod typed;

pub use client::Client;
pub use command::Command;
pub use connection::Connection;
pub use error::Error;
pub use from_reply::FromReply;
pub use options::{Options, Tls};
pub use reply::Reply;
pub use typed::StreamEntry;
