//! How to connect.

use std::fmt;
use std::fs::File;
use std::io::{self, BufReader};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::command::Command;
use crate::error::Error;

/// The settings of a connection: by default no password, no TLS, database 0 and a timeout of 10 s.
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) login: Option<Command>,
    pub(crate) database: u32,
    pub(crate) timeout: Duration,
    pub(crate) tls: Option<Tls>,
}

/// Whom to trust over TLS. A server's certificate must name the host that it is reached by.
#[derive(Clone)]
pub struct Tls {
    connector: TlsConnector,
    name: Option<ServerName<'static>>,
}

impl Default for Options {
    fn default() -> Self {
        Self { login: None, database: 0, timeout: Duration::from_secs(10), tls: None }
    }
}

impl Options {
    /// Gives this password on every connection.
    pub fn password(self, password: impl AsRef<[u8]>) -> Self {
        Self { login: Some(Command::new("AUTH").arg(password)), ..self }
    }

    /// Gives a user's name and password. LocoKV's one user is `default`.
    pub fn user(self, name: impl AsRef<[u8]>, password: impl AsRef<[u8]>) -> Self {
        Self { login: Some(Command::new("AUTH").arg(name).arg(password)), ..self }
    }

    /// Selects this database on every connection.
    pub fn database(self, database: u32) -> Self {
        Self { database, ..self }
    }

    /// Bounds connecting to one node, and each silence while a reply is due. Keep it above the
    /// server's own 3 s, whose refusals leave no doubt. A blocking command gets its own timeout on top.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Speaks TLS.
    pub fn tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }
}

impl Tls {
    /// Trusts the authorities that this system does.
    pub fn with_system_authorities() -> Result<Self, Error> {
        Self::trusting(rustls_native_certs::load_native_certs().certs, "this system")
    }

    /// Trusts the authorities in a PEM file, and no others.
    pub fn with_authorities(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let unreadable = |cause| Error::Invalid(format!("cannot read {}: {cause}", path.display()));
        let pem = File::open(path).and_then(|file| locokv_text::decode(BufReader::new(file)));
        let certificates = CertificateDer::pem_reader_iter(pem.map_err(unreadable)?);
        let certificates = certificates.collect::<Result<_, _>>().map_err(|cause| match cause {
            pem::Error::Io(cause) => unreadable(cause),
            _ => unreadable(io::Error::other("its PEM text is damaged or cut short")),
        });
        Self::trusting(certificates?, &path.to_string_lossy())
    }

    /// Expects this name in certificates, in place of each node's host.
    pub fn server_name(self, name: &str) -> Result<Self, Error> {
        let invalid = |_| Error::Invalid(format!("{name:?} is no host name or address"));
        Ok(Self { name: Some(name.to_owned().try_into().map_err(invalid)?), ..self })
    }

    pub(crate) async fn wrap(
        &self,
        address: &str,
        stream: TcpStream,
    ) -> io::Result<TlsStream<TcpStream>> {
        let host =
            address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
        let name = self.name.clone().map_or_else(|| host.to_owned().try_into(), Ok);
        let handshake = self.connector.connect(name.map_err(io::Error::other)?, stream).await;
        handshake.map_err(|cause| match cause.kind() {
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => io::Error::new(
                io::ErrorKind::InvalidData,
                "the server hung up during the TLS handshake. If this is no TLS port, turn TLS off",
            ),
            _ => cause,
        })
    }

    fn trusting(certificates: Vec<CertificateDer<'_>>, source: &str) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        if roots.add_parsable_certificates(certificates).0 == 0 {
            return Err(Error::Invalid(format!(
                "{source} has no authority's certificate in PEM format"
            )));
        }
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds in seconds"
        )]
        let provider = ring::default_provider();
        let config = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .expect("ring has the default versions")
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { connector: Arc::new(config).into(), name: None })
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Tls").field("name", &self.name).finish_non_exhaustive()
    }
}

#[test]
fn a_password_does_not_print() {
    let shown = format!("{:?}", Options::default().password("sesame"));
    assert!(shown.contains("AUTH") && !shown.contains("sesame"), "{shown}");
}
