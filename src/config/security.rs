//! Secrets and certificates. Secrets come from the environment or from files, never from flags.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use super::text::read_text;

const CLUSTER_SECRET: &str = "SPANCAST_CLUSTER_SECRET";
const CLUSTER_SECRET_ALT: &str = "SPANCAST_CLUSTER_SECRET_ALT";
const ADMIN_TOKEN: &str = "SPANCAST_ADMIN_TOKEN";
const SIGNING_KEY: &str = "SPANCAST_SIGNING_KEY";
const SIGNING_KEY_ALT: &str = "SPANCAST_SIGNING_KEY_ALT";
/// Anyone who holds a signed URL can try keys against it offline.
const SHORTEST_SIGNING_KEY: usize = 16;
const MAX_FILE: u64 = 16 << 10;

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Security")]
pub struct Security {
    /// A file with the cluster secret, in place of SPANCAST_CLUSTER_SECRET; a second line is also accepted
    #[arg(long, value_name = "FILE")]
    pub cluster_secret_file: Option<PathBuf>,
    /// A file with the admin token, in place of SPANCAST_ADMIN_TOKEN
    #[arg(long, value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,
    /// A PEM certificate chain, which turns on TLS for the peer port or the manager
    #[arg(long, value_name = "FILE")]
    pub cluster_cert: Option<PathBuf>,
    /// The PEM key of that certificate
    #[arg(long, value_name = "FILE")]
    pub cluster_key: Option<PathBuf>,
    /// PEM certificates to trust for peers, managers and etcd, in place of the system's
    #[arg(long, value_name = "FILE")]
    pub cluster_ca: Option<PathBuf>,
}

/// It has no `Debug` or `Display`, so that it cannot reach a log.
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

#[derive(Clone, Default)]
pub struct Secrets {
    /// One, or two during a rotation.
    pub cluster: Vec<Secret>,
    pub admin: Option<Secret>,
}

fn read(file: Option<&Path>, variables: &[&str]) -> Result<Vec<Secret>> {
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
    let text = read_text(file, MAX_FILE)?;
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let secrets: Vec<_> = lines.map(|line| Secret(line.to_owned())).collect();
    ensure!(!secrets.is_empty(), "{} is empty", file.display());
    ensure!(
        secrets.len() <= variables.len(),
        "{} has {} lines; the most is {}",
        file.display(),
        secrets.len(),
        variables.len()
    );
    Ok(secrets)
}

/// The first signs, and any verifies.
pub fn signing_keys(file: Option<&Path>) -> Result<Vec<Secret>> {
    let keys = read(file, &[SIGNING_KEY, SIGNING_KEY_ALT])?;
    ensure!(
        keys.iter().all(|key| key.0.len() >= SHORTEST_SIGNING_KEY),
        "a signing key has at least {SHORTEST_SIGNING_KEY} characters (try `openssl rand -hex 24`)"
    );
    Ok(keys)
}

impl Security {
    pub fn secrets(&self) -> Result<Secrets> {
        Ok(Secrets {
            cluster: read(
                self.cluster_secret_file.as_deref(),
                &[CLUSTER_SECRET, CLUSTER_SECRET_ALT],
            )?,
            admin: read(self.admin_token_file.as_deref(), &[ADMIN_TOKEN])?.pop(),
        })
    }
}

impl Secrets {
    pub fn guard_cluster_port(&self, address: SocketAddr, flag: &str) -> Result<()> {
        require(!self.cluster.is_empty(), CLUSTER_SECRET, address, flag)
    }

    pub fn guard_admin_port(&self, address: SocketAddr, flag: &str) -> Result<()> {
        require(self.admin.is_some(), ADMIN_TOKEN, address, flag)
    }
}

fn require(is_set: bool, variable: &str, address: SocketAddr, flag: &str) -> Result<()> {
    if !is_set && !address.ip().to_canonical().is_loopback() {
        bail!(
            "{flag} {address} is not on loopback, so {variable} must be set (try `openssl rand -hex 24`)"
        );
    }
    Ok(())
}
