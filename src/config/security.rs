//! Secrets and certificates. Secrets come from the environment or from files, never from flags.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::text::read_text;

const CLUSTER_SECRET: &str = "SPANCAST_CLUSTER_SECRET";
const CLUSTER_SECRET_ALT: &str = "SPANCAST_CLUSTER_SECRET_ALT";
const ADMIN_TOKEN: &str = "SPANCAST_ADMIN_TOKEN";
pub(super) const ETCD_PASSWORD: &str = "SPANCAST_ETCD_PASSWORD";
const SIGNING_KEY: &str = "SPANCAST_SIGNING_KEY";
const SIGNING_KEY_ALT: &str = "SPANCAST_SIGNING_KEY_ALT";
/// Short keys are refused, because anyone who has a signed URL can brute-force its key offline.
const MIN_SIGNING_KEY_LEN: usize = 16;
const MAX_FILE_SIZE: u64 = 16 << 10;

/// The files that hold a node's or a manager's secrets and cluster certificates.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Security {
    /// File with the cluster secret, instead of SPANCAST_CLUSTER_SECRET; a second line holds
    /// another accepted secret, for rotation
    #[arg(long, value_name = "FILE")]
    pub cluster_secret_file: Option<PathBuf>,
    /// File with the admin token, instead of SPANCAST_ADMIN_TOKEN
    #[arg(long, value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,
    /// PEM certificate chain that turns on TLS for a node's peer port or for the manager
    #[arg(long, value_name = "FILE")]
    pub cluster_cert: Option<PathBuf>,
    /// PEM private key of the cluster certificate
    #[arg(long, value_name = "FILE")]
    pub cluster_key: Option<PathBuf>,
    /// PEM CA certificates for verifying peers, managers and etcd, instead of the system's
    #[arg(long, value_name = "FILE")]
    pub cluster_ca: Option<PathBuf>,
}

/// A secret string. It has no `Debug` or `Display`, so that it cannot be logged by accident.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }

    pub fn random() -> Self {
        Self(hex::encode(rand::random::<[u8; 24]>()))
    }
}

/// The secrets that protect the cluster ports and the admin API.
#[derive(Clone, Default)]
pub struct Secrets {
    /// One secret, or two during a rotation.
    pub cluster: Vec<Secret>,
    pub admin: Option<Secret>,
}

/// Reads one secret from each line of `file` or, without a file, from each variable that is set.
fn read_secrets(file: Option<&Path>, variables: &[&str]) -> Result<Vec<Secret>> {
    let Some(file) = file else {
        let values = variables
            .iter()
            .filter_map(std::env::var_os)
            .filter(|value| !value.is_empty());
        let secrets: Vec<_> = values
            .map(|value| Secret(value.to_string_lossy().trim().to_owned()))
            .collect();
        ensure!(
            secrets.iter().all(|secret| !secret.0.is_empty()),
            "{} is blank",
            variables[0]
        );
        return Ok(secrets);
    };
    let text = read_text(file, MAX_FILE_SIZE)?;
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let secrets: Vec<_> = lines.map(|line| Secret(line.to_owned())).collect();
    ensure!(!secrets.is_empty(), "{} is empty", file.display());
    ensure!(
        secrets.len() <= variables.len(),
        "{} has {} lines; the maximum is {}",
        file.display(),
        secrets.len(),
        variables.len()
    );
    Ok(secrets)
}

/// Reads the URL signing keys. The first key signs, and any of them verifies.
pub fn signing_keys(file: Option<&Path>) -> Result<Vec<Secret>> {
    let keys = read_secrets(file, &[SIGNING_KEY, SIGNING_KEY_ALT])?;
    ensure!(
        keys.iter().all(|key| key.0.len() >= MIN_SIGNING_KEY_LEN),
        "a signing key needs at least {MIN_SIGNING_KEY_LEN} characters (try `openssl rand -hex 24`)"
    );
    Ok(keys)
}

/// Reads the password of a manager's etcd user, if it is set.
pub(super) fn etcd_password(file: Option<&Path>) -> Result<Option<Secret>> {
    Ok(read_secrets(file, &[ETCD_PASSWORD])?.pop())
}

impl Security {
    pub fn secrets(&self) -> Result<Secrets> {
        Ok(Secrets {
            cluster: read_secrets(
                self.cluster_secret_file.as_deref(),
                &[CLUSTER_SECRET, CLUSTER_SECRET_ALT],
            )?,
            admin: read_secrets(self.admin_token_file.as_deref(), &[ADMIN_TOKEN])?.pop(),
        })
    }
}

impl Secrets {
    /// Fails if `address` is not on loopback and there is no cluster secret.
    pub fn require_cluster_secret(&self, address: SocketAddr, flag: &str) -> Result<()> {
        require_unless_loopback(!self.cluster.is_empty(), CLUSTER_SECRET, address, flag)
    }

    /// Fails if `address` is not on loopback and there is no admin token.
    pub fn require_admin_token(&self, address: SocketAddr, flag: &str) -> Result<()> {
        require_unless_loopback(self.admin.is_some(), ADMIN_TOKEN, address, flag)
    }
}

fn require_unless_loopback(
    is_set: bool,
    variable: &str,
    address: SocketAddr,
    flag: &str,
) -> Result<()> {
    if !is_set && !address.ip().to_canonical().is_loopback() {
        bail!(
            "{flag} {address} is not on loopback, so {variable} must be set (try `openssl rand -hex 24`)"
        );
    }
    Ok(())
}
