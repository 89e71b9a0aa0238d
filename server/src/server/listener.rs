//! Opening ports, taking connections, and turning them away.

use std::io;
use std::time::Duration;

use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, rustls};

use crate::config::Config;
use crate::fatal::Fatal;
use locokv_resp::{Protocol, Reply};

const BACKLOG: u32 = 4096;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const KEEPALIVE_PROBES: u32 = 3;
const LINGER: Duration = Duration::from_secs(1);
/// While so many connections are being turned away, further ones get no time to take their error.
const MAX_REFUSALS: usize = 64;

/// A client's connection, with or without TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

#[derive(Default)]
pub(super) struct Refusals(JoinSet<io::Result<()>>);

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

pub(super) async fn listen(address: &str, whom: &str, key: &str) -> Result<TcpListener, Fatal> {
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
pub(super) fn keep_alive(stream: &TcpStream, silence: Duration) -> io::Result<()> {
    if !silence.is_zero() {
        let interval = (silence.as_secs() / u64::from(KEEPALIVE_PROBES)).max(1);
        sockopt::set_tcp_keepidle(stream, silence)?;
        sockopt::set_tcp_keepintvl(stream, Duration::from_secs(interval))?;
        sockopt::set_tcp_keepcnt(stream, KEEPALIVE_PROBES)?;
        sockopt::set_socket_keepalive(stream, true)?;
    }
    Ok(())
}

pub(super) fn acceptor(config: &Config) -> Option<TlsAcceptor> {
    config.tls.as_ref().map(|tls| tls.acceptor.clone())
}

pub(super) async fn shake_hands(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
) -> io::Result<Box<dyn Stream>> {
    let Some(tls) = tls else { return Ok(Box::new(stream)) };
    Ok(Box::new(timeout(HANDSHAKE_TIME, Box::pin(tls.accept(stream))).await?.map_err(explain)?))
}

/// Why a handshake has failed, for the log.
fn explain(cause: io::Error) -> io::Error {
    use rustls::AlertDescription::{
        BadCertificate, CertificateExpired, CertificateUnknown, UnknownCA,
    };
    use rustls::Error::{AlertReceived, InvalidMessage, PeerIncompatible};
    io::Error::other(match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidMessage(_)) => "the client does not speak TLS",
        Some(PeerIncompatible(_)) => {
            "the client offers no version of TLS or no cipher that this node has"
        }
        Some(AlertReceived(UnknownCA)) => "the client does not trust the certificate's authority",
        Some(AlertReceived(CertificateExpired)) => {
            "by the client's clock, the certificate is not valid now"
        }
        Some(AlertReceived(BadCertificate | CertificateUnknown)) => {
            "the client has refused the certificate"
        }
        Some(AlertReceived(_)) => "the client has ended the TLS handshake",
        _ => return cause,
    })
}

/// Closes `stream` once the client has stopped sending, or soon anyway. Closing with unread input
/// would reset the connection, and could destroy our last reply.
pub(super) async fn linger(stream: &mut Box<dyn Stream>) {
    let drain = async {
        stream.shutdown().await?;
        tokio::io::copy(stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, drain).await;
}

impl Refusals {
    /// Sends `error`, and closes the connection.
    pub fn turn_away(&mut self, stream: TcpStream, error: String, config: &Config) {
        let (mut output, tls) = (Vec::new(), acceptor(config));
        Reply::new(&mut output, Protocol::Resp2).error(error);
        while self.0.try_join_next().is_some() {}
        if self.0.len() >= MAX_REFUSALS {
            let _unheard = tls.is_none().then(|| rustix::io::write(&stream, &output));
            return;
        }
        self.0.spawn(async move {
            let mut stream = shake_hands(stream, tls).await?;
            stream.write_all(&output).await?;
            linger(&mut stream).await;
            Ok(())
        });
    }
}
