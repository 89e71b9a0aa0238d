//! Starting and ending a client's connection, with or without TLS.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, rustls};

use crate::config::Config;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const LINGER: Duration = Duration::from_secs(1);

/// A client's connection, with or without TLS.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub(crate) fn acceptor(config: &Config) -> Option<TlsAcceptor> {
    config.tls.as_ref().map(|tls| tls.acceptor.clone())
}

pub(crate) async fn handshake(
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
pub(crate) async fn linger(stream: &mut Box<dyn Stream>) {
    let drain = async {
        stream.shutdown().await?;
        tokio::io::copy(stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, drain).await;
}
