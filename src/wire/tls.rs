//! TLS settings for both ends of a link.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::config::{Security, read_text};

const MAX_PEM: u64 = 4 << 20;

#[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_text(path, MAX_PEM)?.as_bytes()).collect();
    let found = found.with_context(|| format!("{} is not valid PEM", path.display()))?;
    ensure!(!found.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(found)
}

/// Trusts the certificates in `ca`, or else the system's, which `SSL_CERT_FILE` can replace.
pub fn client_config(ca: Option<&Path>) -> Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match ca {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    let builder = ClientConfig::builder_with_provider(provider());
    Ok(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth())
}

/// `None` if no certificate is set.
pub fn acceptor(security: &Security) -> Result<Option<TlsAcceptor>> {
    let (chain, key) = match (&security.cluster_cert, &security.cluster_key) {
        (Some(chain), Some(key)) => (chain, key),
        (None, None) => return Ok(None),
        _ => bail!("--cluster-cert and --cluster-key go together"),
    };
    // The parser's own error may quote the file.
    let Ok(secret) = PrivateKeyDer::from_pem_slice(read_text(key, MAX_PEM)?.as_bytes()) else {
        bail!("{} holds no PEM private key", key.display());
    };
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let config = builder.with_no_client_auth().with_single_cert(certificates(chain)?, secret);
    let config = config.with_context(|| format!("{} is not the key of {}", key.display(), chain.display()))?;
    Ok(Some(Arc::new(config).into()))
}
