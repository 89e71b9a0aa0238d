//! Sending an error to a client that will not be served.

use std::io;

use locokv_resp::{Protocol, Reply};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::stream::{acceptor, handshake, linger};
use crate::config::Config;

/// While so many connections are being rejected, further ones get no time to take their error.
const MAX_REJECTIONS: usize = 64;

#[derive(Default)]
pub(crate) struct Rejections(JoinSet<io::Result<()>>);

impl Rejections {
    /// Sends `error`, and closes the connection.
    pub fn reject(&mut self, stream: TcpStream, error: String, config: &Config) {
        let (mut output, tls) = (Vec::new(), acceptor(config));
        Reply::new(&mut output, Protocol::Resp2).error(error);
        while self.0.try_join_next().is_some() {}
        if self.0.len() >= MAX_REJECTIONS {
            let _best_effort = tls.is_none().then(|| rustix::io::write(&stream, &output));
            return;
        }
        self.0.spawn(async move {
            let mut stream = handshake(stream, tls).await?;
            stream.write_all(&output).await?;
            linger(&mut stream).await;
            Ok(())
        });
    }
}
