//! TLS settings for both ends of a link.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use arc_swap::ArcSwap;
use rustls::client::{
    ResolvesClientCert, Resumption, verify_server_cert_signed_by_trust_anchor, verify_server_name,
};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig, SignatureScheme};
use tokio_rustls::TlsAcceptor;

use crate::config::{EtcdSettings, Security, WATCH_INTERVAL, Watch, read_text};

const MAX_PEM: u64 = 4 << 20;

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_text(path, MAX_PEM)?.as_bytes()).collect();
    let found = found.with_context(|| format!("{} is not valid PEM", path.display()))?;
    ensure!(
        !found.is_empty(),
        "{} holds no PEM certificate",
        path.display()
    );
    Ok(found)
}

/// Trusts the certificates in `ca`, or else the system's, which `SSL_CERT_FILE` can replace.
pub fn client_config(ca: Option<&Path>) -> Result<ClientConfig> {
    config_trusting(match ca {
        Some(path) => root_store(read_certificates(path)?),
        None => SYSTEM_ROOTS.clone(),
    })
}

/// Trusts the system's certificates, and those in `ca` too.
pub fn public_client_config(ca: Option<&Path>) -> Result<ClientConfig> {
    let mut roots = SYSTEM_ROOTS.clone();
    if let Some(path) = ca {
        Arc::make_mut(&mut roots).add_parsable_certificates(read_certificates(path)?);
    }
    config_trusting(roots)
}

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> =
    LazyLock::new(|| root_store(rustls_native_certs::load_native_certs().certs));

fn config_trusting(roots: Arc<RootCertStore>) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider());
    Ok(builder
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth())
}

fn root_store(certificates: Vec<CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    roots.into()
}

/// Certificate chains, each with its private key.
pub type Chains = Vec<Arc<CertifiedKey>>;

/// Without `keys`, each chain's file holds its key too.
pub fn read_chains(chains: &[PathBuf], keys: &[PathBuf]) -> Result<Chains> {
    let keys = if keys.is_empty() { chains } else { keys };
    ensure!(
        keys.len() == chains.len(),
        "there are {} certificates and {} keys; give one key for each",
        chains.len(),
        keys.len()
    );
    let read = |(chain, key): (&PathBuf, &PathBuf)| {
        let certificates = read_certificates(chain)?;
        // The parser's error is dropped, since it may quote the key.
        let Ok(secret) = PrivateKeyDer::from_pem_slice(read_text(key, MAX_PEM)?.as_bytes()) else {
            bail!(
                "{} holds no PEM private key, or an encrypted one",
                key.display()
            );
        };
        let pair = CertifiedKey::from_der(certificates, secret, &provider());
        Ok(Arc::new(pair.with_context(|| {
            format!("{} is not the key of {}", key.display(), chain.display())
        })?))
    };
    chains.iter().zip(keys).map(read).collect()
}

/// When a chain's first certificate expires; `None` if it cannot be parsed.
pub fn expiry_of(chain: &CertifiedKey) -> Option<SystemTime> {
    // rustls tells the date only in the error that it gives after that date.
    let certificate = ParsedCertificate::try_from(chain.cert.first()?).ok()?;
    let never = UnixTime::since_unix_epoch(Duration::MAX);
    match verify_server_cert_signed_by_trust_anchor(
        &certificate,
        &RootCertStore::empty(),
        &[],
        never,
        &[],
    ) {
        Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
            not_after,
            ..
        })) => SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(not_after.as_secs())),
        _ => None,
    }
}

/// The certificates of a server or a client, which can be replaced while it runs.
#[derive(Debug)]
pub struct Certificates(ArcSwap<Chains>);

impl Certificates {
    pub fn new(chains: Chains) -> Arc<Self> {
        Arc::new(Self(ArcSwap::from_pointee(chains)))
    }

    pub fn replace(&self, chains: Chains) {
        self.0.store(chains.into());
    }

    /// `protocols` are offered by ALPN, the preferred first.
    pub fn acceptor(self: &Arc<Self>, protocols: &[&[u8]]) -> Result<TlsAcceptor> {
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let mut config = builder
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
        config.ticketer = rustls::crypto::ring::Ticketer::new()?;
        Ok(Arc::new(config).into())
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let chains = self.0.load();
        let usable = || {
            chains
                .iter()
                .filter(|chain| chain.key.choose_scheme(hello.signature_schemes()).is_some())
        };
        if chains.len() > 1
            && let Some(name) = hello.server_name()
            && let Ok(name) = ServerName::try_from(name)
            && let Some(chain) = usable().find(|chain| is_valid_for(chain, &name))
        {
            return Some(chain.clone());
        }
        usable().next().cloned()
    }
}

impl ResolvesClientCert for Certificates {
    fn resolve(&self, _issuers: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.0.load().first().cloned()
    }

    fn has_certs(&self) -> bool {
        true
    }
}

fn is_valid_for(chain: &CertifiedKey, name: &ServerName<'_>) -> bool {
    let Some(leaf) = chain.cert.first() else {
        return false;
    };
    ParsedCertificate::try_from(leaf).is_ok_and(|leaf| verify_server_name(&leaf, name).is_ok())
}

/// The chain's file and the key's, if they are set.
fn cluster_files(security: &Security) -> Result<Option<Vec<PathBuf>>> {
    match (security.cluster_cert.clone(), security.cluster_key.clone()) {
        (Some(chain), Some(key)) => Ok(Some(vec![chain, key])),
        (None, None) => Ok(None),
        _ => bail!("--cluster-cert and --cluster-key go together"),
    }
}

fn read_pair(files: &[PathBuf]) -> Result<Chains> {
    read_chains(&files[..1], &files[1..])
}

/// Checks that the cluster's certificate, key and CA files can be loaded, if they are set.
pub fn check_cluster(security: &Security) -> Result<()> {
    if let Some(files) = cluster_files(security)? {
        read_pair(&files)?;
    }
    if let Some(ca) = &security.cluster_ca {
        read_certificates(ca)?;
    }
    Ok(())
}

/// Checks that a manager's certificate, key and CA files for etcd can be loaded, if they are set.
pub fn check_etcd(settings: &EtcdSettings) -> Result<()> {
    if let Some(files) = settings.certificate_files()? {
        read_pair(&files)?;
    }
    if let Some(ca) = &settings.etcd_ca {
        read_certificates(ca)?;
    }
    Ok(())
}

/// The TLS acceptor for a peer port or a manager; `None` if no certificate is set. It reloads the
/// certificate when the files change.
pub fn cluster_acceptor(security: &Security) -> Result<Option<TlsAcceptor>> {
    let Some(files) = cluster_files(security)? else {
        return Ok(None);
    };
    Ok(Some(watch_certificate(files, "cluster")?.acceptor(&[])?))
}

/// Like [`client_config`], but presents the certificate in `files`, and reloads it when they change.
pub fn etcd_client_config(ca: Option<&Path>, files: Vec<PathBuf>) -> Result<ClientConfig> {
    let mut config = client_config(ca)?;
    config.client_auth_cert_resolver = watch_certificate(files, "etcd")?;
    // A resumed session would go on using the certificate that began it.
    config.resumption = Resumption::disabled();
    Ok(config)
}

/// Reads a chain and its key, and starts a thread that reads them again whenever they change, for as
/// long as the result is in use. `purpose` names the certificate in the log.
fn watch_certificate(files: Vec<PathBuf>, purpose: &'static str) -> Result<Arc<Certificates>> {
    let mut watch = Watch::new(files);
    let certificates = Certificates::new(read_pair(watch.paths())?);
    let watched = certificates.clone();
    std::thread::Builder::new()
        .name(format!("{purpose}-cert"))
        .spawn(move || {
            while Arc::strong_count(&watched) > 1 {
                std::thread::sleep(WATCH_INTERVAL);
                if !watch.has_changed() {
                    continue;
                }
                match read_pair(watch.paths()) {
                    Ok(chains) => {
                        watched.replace(chains);
                        tracing::info!("reloaded the {purpose} certificate");
                    }
                    Err(cause) => {
                        tracing::error!("keeping the old {purpose} certificate: {cause:#}")
                    }
                }
            }
        })?;
    Ok(certificates)
}
