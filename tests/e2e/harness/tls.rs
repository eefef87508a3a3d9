//! A self-signed certificate, by default for loopback.

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tempfile::TempDir;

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
        let (folder, made) = (
            tempfile::tempdir().unwrap(),
            rcgen::generate_simple_self_signed([name.to_owned()]).unwrap(),
        );
        let [cert, key] = [
            ("cert", made.cert.pem()),
            ("key", made.signing_key.serialize_pem()),
        ]
        .map(|(name, pem)| {
            std::fs::write(folder.path().join(name), pem).unwrap();
            folder.path().join(name).display().to_string()
        });
        Self {
            cert,
            key,
            _folder: folder,
        }
    }

    /// The chain and its key in one file.
    pub fn bundle(&self) -> Vec<u8> {
        [&self.cert, &self.key]
            .map(|path| std::fs::read(path).unwrap())
            .concat()
    }

    /// Trusts this certificate alone.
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
        let (cert, key) = (
            CertificateDer::from_pem_file(&self.cert).unwrap(),
            PrivateKeyDer::from_pem_file(&self.key).unwrap(),
        );
        Arc::new(
            ServerConfig::builder()
                .with_no_client_auth()
                .with_single_cert(vec![cert], key)
                .unwrap(),
        )
    }
}
