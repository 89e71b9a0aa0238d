//! Passwords, the cluster's secret and the TLS key. No message here repeats one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::file::{self, SecretText, read_text};
use crate::resp::Limits;

/// Only its hash is kept.
#[derive(Clone)]
pub(crate) struct Password(blake3::Hash);

#[derive(Clone)]
pub(crate) struct Tls {
    pub(super) certificate: PathBuf,
    pub(super) key: PathBuf,
    pub acceptor: TlsAcceptor,
}

/// The secret that is given as `key`, or in the file that `key_file` names.
pub(super) fn read(
    key: &str,
    text: Option<SecretText>,
    file: Option<PathBuf>,
) -> Result<Option<String>, String> {
    let secret = match (text, file) {
        (None, None) => return Ok(None),
        (Some(text), None) => text.0,
        (None, Some(path)) => {
            let text = read_text(&path).map_err(|cause| {
                format!("cannot read the {key} from {}: {cause}", path.display())
            })?;
            text.trim_end_matches(['\r', '\n']).into()
        }
        (Some(_), Some(_)) => return Err(format!("give only one of `{key}` and `{key}_file`")),
    };
    if secret.is_empty() {
        return Err(format!("the {key} is empty. Give all nodes the same long, random one"));
    }
    Ok(Some(secret))
}

impl Password {
    pub(super) fn new(text: String) -> Result<Self, &'static str> {
        if text.len() > Limits::STRANGER.argument_bytes {
            return Err("the password is longer than 16 KiB, so no client could send it");
        }
        Ok(Self(blake3::hash(text.as_bytes())))
    }

    /// The hashes are compared in constant time.
    pub fn is(&self, attempt: &[u8]) -> bool {
        self.0 == blake3::hash(attempt)
    }
}

impl Tls {
    pub(super) fn load(file::Tls { certificate, key }: file::Tls) -> Result<Self, String> {
        let chain = read_pem(&certificate, "certificate", |pem| {
            let chain: Vec<_> = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>()?;
            if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) }
        })?;
        let private = read_pem(&key, "unencrypted private key", PrivateKeyDer::from_pem_slice)?;
        #[expect(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds in seconds"
        )]
        let provider = ring::default_provider();
        let config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private));
        let config = config.map_err(|cause| {
            format!("cannot use {} with {}: {cause}", certificate.display(), key.display())
        })?;
        Ok(Self { certificate, key, acceptor: Arc::new(config).into() })
    }
}

fn read_pem<T>(
    path: &Path,
    what: &str,
    parse: impl Fn(&[u8]) -> Result<T, pem::Error>,
) -> Result<T, String> {
    let text =
        read_text(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    parse(text.as_bytes()).map_err(|_| format!("{} holds no {what} in PEM format", path.display()))
}
