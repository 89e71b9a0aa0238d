//! The certificate and the key that clients are served with.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use locokv_store::clock::unix_time;
use locokv_text::read_file;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, InconsistentKeys, ServerConfig};
use x509_cert::Certificate;
use x509_cert::certificate::Version;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::{BasicConstraints, SubjectAltName};

use super::diagnostic::Diagnostic;
use super::file;

const REISSUE: &str = "Issue one for the server, with `-addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:HOST`";

#[derive(Clone)]
pub(crate) struct Tls {
    pub(super) certificate: PathBuf,
    pub(super) key: PathBuf,
    pub acceptor: TlsAcceptor,
}

impl Tls {
    pub(super) fn load(
        file::Tls { certificate, key }: file::Tls,
        diagnostics: &mut Vec<Diagnostic>,
    ) -> Result<Self, String> {
        let chain = read_pem(&certificate, "certificate", |pem| {
            let chain: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>()?;
            if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) }
        })?;
        let private = read_pem(&key, "unencrypted private key", PrivateKeyDer::from_pem_slice)?;
        // What rustls takes and this parser does not is left to the clients to judge.
        let parsed: Vec<_> = chain.iter().map(|der| Certificate::from_der(der).ok()).collect();
        let name = certificate.display();
        for (place, parsed) in parsed.iter().enumerate() {
            let name = if place == 0 {
                name.to_string()
            } else {
                format!("an issuer's certificate in {name}")
            };
            let outdated = parsed.as_ref().and_then(|parsed| check_dates(parsed, &name));
            // A client may know another way to its authority.
            diagnostics.extend(
                outdated.map(|diagnostic| Diagnostic { is_problem: place == 0, ..diagnostic }),
            );
        }
        if let Some(own) = &parsed[0] {
            if own.tbs_certificate().version() != Version::V3 {
                return Err(format!("{name} is of version 1, which cannot name a host. {REISSUE}"));
            }
            diagnostics.extend(check_use(own, &name.to_string()));
        }
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds in seconds"
        )]
        let provider = ring::default_provider();
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private));
        let config = config.map_err(|cause| {
            format!("cannot use {name} with {}: {}", key.display(), explain(&cause))
        })?;
        Ok(Self { certificate, key, acceptor: Arc::new(config).into() })
    }
}

fn check_dates(certificate: &Certificate, name: &str) -> Option<Diagnostic> {
    let (validity, now) = (certificate.tbs_certificate().validity(), unix_time());
    let (text, remedy) = if now > validity.not_after.to_unix_duration() {
        (
            format!("{name} expired at {}", validity.not_after),
            "Renew it, or check this host's clock",
        )
    } else if now < validity.not_before.to_unix_duration() {
        (format!("{name} is not valid until {}", validity.not_before), "Check this host's clock")
    } else {
        return None;
    };
    Some(Diagnostic::warning("TLS", text, remedy))
}

/// Some clients take such a certificate, and `redis-cli` is one.
fn check_use(certificate: &Certificate, name: &str) -> Option<Diagnostic> {
    let fields = certificate.tbs_certificate();
    let flaw =
        if fields.get_extension::<BasicConstraints>().ok()?.is_some_and(|(_, rules)| rules.ca) {
            "is an authority's certificate, as a plain `openssl req -x509` makes it"
        } else if fields.get_extension::<SubjectAltName>().ok()?.is_none() {
            "names no host, since a common name does not count"
        } else {
            return None;
        };
    Some(Diagnostic::warning("TLS", format!("{name} {flaw}, and locokv-cli refuses it"), REISSUE))
}

fn explain(cause: &rustls::Error) -> &'static str {
    match cause {
        rustls::Error::InconsistentKeys(InconsistentKeys::KeyMismatch) => {
            "the key is not that of the first certificate. The node's own must come before its chain"
        }
        rustls::Error::InvalidCertificate(_) => {
            "the first certificate is malformed, or has a critical extension that is not known here"
        }
        _ => {
            "the key is damaged, or is none of RSA with 2,048 to 4,096 bits, P-256, P-384 and Ed25519"
        }
    }
}

fn read_pem<T>(
    path: &Path,
    what: &str,
    parse: impl Fn(&[u8]) -> Result<T, pem::Error>,
) -> Result<T, String> {
    let text =
        read_file(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    parse(text.as_bytes()).map_err(|_| format!("{} holds no {what} in PEM format", path.display()))
}
