//! The certificate and the key that clients are served with.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use locokv_text::read_file;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::file;

#[derive(Clone)]
pub(crate) struct Tls {
    pub(super) certificate: PathBuf,
    pub(super) key: PathBuf,
    pub acceptor: TlsAcceptor,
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
        read_file(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
    parse(text.as_bytes()).map_err(|_| format!("{} holds no {what} in PEM format", path.display()))
}
