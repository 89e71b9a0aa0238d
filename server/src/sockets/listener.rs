//! Opening ports and accepting connections.

use std::io;
use std::time::Duration;

use rustix::net::sockopt;
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};

use crate::fatal::Fatal;

const BACKLOG: u32 = 4096;
const KEEPALIVE_PROBES: u32 = 3;

/// The next connection. Running out of files is waited out, since connections close in time.
pub(crate) async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

pub(crate) async fn listen(address: &str, whom: &str, key: &str) -> Result<TcpListener, Fatal> {
    let bind = async {
        // Of a name's addresses IPv4 comes first, since that is where Redis clients look by default.
        let first = lookup_host(address)
            .await?
            .min_by_key(|address| address.is_ipv6())
            .ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = if first.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(first)?;
        socket.listen(BACKLOG)
    };
    let explain = |cause| {
        format!(
            "cannot listen for {whom} on {address}: {cause}. Stop what uses it, or change `{key}` under [node]"
        )
    };
    bind.await.map_err(|cause: io::Error| explain(cause).into())
}

/// As in Redis, the probes start after `silence` and take as long again.
pub(crate) fn keep_alive(stream: &TcpStream, silence: Duration) -> io::Result<()> {
    if !silence.is_zero() {
        let interval = (silence.as_secs() / u64::from(KEEPALIVE_PROBES)).max(1);
        sockopt::set_tcp_keepidle(stream, silence)?;
        sockopt::set_tcp_keepintvl(stream, Duration::from_secs(interval))?;
        sockopt::set_tcp_keepcnt(stream, KEEPALIVE_PROBES)?;
        sockopt::set_socket_keepalive(stream, true)?;
    }
    Ok(())
}
