//! Why TLS has failed, in plain words and with what to do about it.

use std::io;

use tokio_rustls::rustls::pki_types::UnixTime;
use tokio_rustls::rustls::{self, AlertDescription, CertificateError};

/// `None` if `cause` is no error of TLS.
pub(crate) fn explain(cause: &io::Error) -> Option<String> {
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage, PeerIncompatible};
    Some(match cause.get_ref()?.downcast_ref()? {
        InvalidCertificate(error) => format!("the server's certificate {}", of_certificate(error)),
        InvalidMessage(_) => {
            "the server's answer is not TLS. If this is no TLS port, turn TLS off".into()
        }
        AlertReceived(AlertDescription::CertificateRequired) => {
            "the server wants a certificate from its clients, and this client has none".into()
        }
        AlertReceived(AlertDescription::UnrecognisedName) => {
            "the server has no certificate for the name that was asked for".into()
        }
        PeerIncompatible(_)
        | AlertReceived(
            AlertDescription::HandshakeFailure
            | AlertDescription::InsufficientSecurity
            | AlertDescription::ProtocolVersion,
        ) => "the server and this client found no way to speak TLS. It must offer TLS 1.2 or 1.3, \
              and not ask for a client's certificate"
            .into(),
        AlertReceived(alert) => {
            format!("the server ended the TLS session with alert {}. See its log", u8::from(*alert))
        }
        other => format!("TLS has failed: {other}"),
    })
}

fn of_certificate(error: &CertificateError) -> String {
    use CertificateError as Cause;
    match error {
        Cause::ExpiredContext { time, not_after } => {
            format!("expired {} ago. Renew it, or check this host's clock", span(*not_after, *time))
        }
        Cause::NotValidYetContext { time, not_before } => {
            format!("is not valid for another {}. Check this host's clock", span(*time, *not_before))
        }
        Cause::NotValidForNameContext { presented, .. } if presented.is_empty() => {
            "names no host, since a common name does not count. Issue one with a `subjectAltName`".into()
        }
        Cause::NotValidForNameContext { expected, presented } => format!(
            "is not valid for name {:?}. It is for {}. Connect by a name that it is for, or give that name as the one to expect, \
             as `--sni` does",
            expected.to_str(),
            names(presented)
        ),
        Cause::UnknownIssuer | Cause::BadSignature => {
            "is not signed by an authority that is trusted here. Check that `--cacert`, or \
             your program's setting for it, names the issuer, and that the server sends its whole chain"
                .into()
        }
        Cause::InvalidPurpose | Cause::InvalidPurposeContext { .. } => {
            "is not meant for a server. Issue one with `extendedKeyUsage=serverAuth`".into()
        }
        Cause::UnsupportedSignatureAlgorithmContext { .. }
        | Cause::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "is signed in a way that is not supported. Issue one with SHA-256, and RSA or P-256".into()
        }
        Cause::Other(other) if other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity) => {
            "is an authority's, as a plain `openssl req -x509` makes it. Issue one for the server, \
             with `-addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:HOST`"
                .into()
        }
        Cause::Other(other) if other.0.downcast_ref() == Some(&webpki::Error::UnsupportedCertVersion) => {
            "is of version 1, which cannot name a host. Issue one with a `subjectAltName`".into()
        }
        _ => "or its chain is malformed, or breaks a rule of its issuer's. `openssl verify` says which".into(),
    }
}

fn span(from: UnixTime, to: UnixTime) -> String {
    match to.as_secs().saturating_sub(from.as_secs()) {
        seconds @ ..7200 => format!("{seconds} s"),
        seconds @ ..172_800 => format!("{} hours", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

/// Each comes as its kind, and then itself in brackets.
fn names(presented: &[String]) -> String {
    let bare = presented.iter().filter_map(|name| name.split_once('(')?.1.strip_suffix(')'));
    bare.map(|name| format!("{:?}", name.trim_matches('"'))).collect::<Vec<_>>().join(", ")
}
