//! A self-signed certificate, by default for loopback.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tempfile::TempDir;

/// A self-signed certificate and its key. `cert` and `key` are the paths of PEM files.
pub struct Certificate {
    pub cert: String,
    pub key: String,
    _folder: TempDir,
}

impl Certificate {
    pub fn generate() -> Self {
        Self::for_name("127.0.0.1")
    }

    pub fn for_name(name: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let generated = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        let write = |name: &str, pem: String| {
            let path = folder.path().join(name);
            std::fs::write(&path, pem).unwrap();
            path.display().to_string()
        };
        Self {
            cert: write("cert", generated.cert.pem()),
            key: write("key", generated.signing_key.serialize_pem()),
            _folder: folder,
        }
    }

    /// Returns the contents of a PEM file that holds both the certificate and its key.
    pub fn bundle(&self) -> Vec<u8> {
        [&self.cert, &self.key]
            .map(|path| std::fs::read(path).unwrap())
            .concat()
    }

    /// Returns a client configuration that trusts only this certificate.
    #[expect(
        deprecated,
        reason = "it takes the provider that the product is built with"
    )]
    pub fn client_config(&self) -> rustls::ClientConfig {
        let mut roots = rustls::RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_file(&self.cert).unwrap())
            .unwrap();
        rustls::ClientConfig::builder()
            .with_root_certificates(roots)
            .with_no_client_auth()
    }

    #[expect(
        deprecated,
        reason = "it takes the provider that the product is built with"
    )]
    pub fn server_config(&self) -> Arc<ServerConfig> {
        let cert = CertificateDer::from_pem_file(&self.cert).unwrap();
        let key = PrivateKeyDer::from_pem_file(&self.key).unwrap();
        Arc::new(
            ServerConfig::builder()
                .with_no_client_auth()
                .with_single_cert(vec![cert], key)
                .unwrap(),
        )
    }
}
