//! The settings with which a manager connects to etcd, besides its URLs and the prefix of the keys.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::security::{ETCD_PASSWORD, Secret, etcd_password};
use super::values::{BaseUrl, duration};

/// A manager's credentials for etcd, and how it compacts etcd's history.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "etcd")]
pub struct EtcdSettings {
    /// PEM CA certificates for verifying etcd [default: --cluster-ca, or the system's]
    #[arg(long, value_name = "FILE")]
    pub etcd_ca: Option<PathBuf>,
    /// PEM client certificate chain for etcd; if etcd has authentication on, it must have no
    /// CommonName
    #[arg(long, value_name = "FILE")]
    pub etcd_cert: Option<PathBuf>,
    /// PEM private key of the client certificate for etcd
    #[arg(long, value_name = "FILE")]
    pub etcd_key: Option<PathBuf>,
    /// User to log in to etcd as, with the password in SPANCAST_ETCD_PASSWORD
    #[arg(long, value_name = "NAME")]
    pub etcd_user: Option<String>,
    /// File with the etcd user's password, instead of SPANCAST_ETCD_PASSWORD
    #[arg(long, value_name = "FILE")]
    pub etcd_password_file: Option<PathBuf>,
    /// How much of etcd's history the leader keeps when it compacts, which it does for all of
    /// etcd's keys; 0s turns compaction off
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = history)]
    pub etcd_history: Duration,
}

fn history(text: &str) -> Result<Duration, String> {
    let history = duration(text)?;
    if !history.is_zero() && history < Duration::from_secs(1) {
        return Err("it must be at least 1s, or 0s to turn compaction off".to_owned());
    }
    Ok(history)
}

impl EtcdSettings {
    /// The client certificate's file and its key's, if they are set.
    pub fn certificate_files(&self) -> Result<Option<Vec<PathBuf>>> {
        match (self.etcd_cert.clone(), self.etcd_key.clone()) {
            (Some(chain), Some(key)) => Ok(Some(vec![chain, key])),
            (None, None) => Ok(None),
            _ => bail!("--etcd-cert and --etcd-key go together"),
        }
    }

    /// Reads the user and the password, if they are set.
    pub fn login(&self) -> Result<Option<(&str, Secret)>> {
        let password = etcd_password(self.etcd_password_file.as_deref())?;
        match (self.etcd_user.as_deref(), password) {
            (None, None) => Ok(None),
            (Some(""), _) => bail!("--etcd-user is empty"),
            // etcdctl takes `user:password`. The value is not shown, since it may be just that.
            (Some(user), None) if user.contains(':') => bail!(
                "--etcd-user takes only the name; put the password in {ETCD_PASSWORD} or --etcd-password-file"
            ),
            (Some(_), None) => {
                bail!("--etcd-user needs a password, in {ETCD_PASSWORD} or --etcd-password-file")
            }
            (None, Some(_)) => {
                bail!("the password in --etcd-password-file or {ETCD_PASSWORD} needs --etcd-user")
            }
            (Some(user), Some(password)) => Ok(Some((user, password))),
        }
    }

    /// Checks that these settings fit each other and the URLs in `--etcd`.
    pub fn check(&self, endpoints: &[BaseUrl]) -> Result<()> {
        let tls_flags = [
            ("--etcd-ca", self.etcd_ca.is_some()),
            ("--etcd-cert", self.etcd_cert.is_some()),
            ("--etcd-key", self.etcd_key.is_some()),
        ];
        let login_flags = [
            ("--etcd-user", self.etcd_user.is_some()),
            ("--etcd-password-file", self.etcd_password_file.is_some()),
        ];
        if endpoints.is_empty() {
            for (flag, is_set) in tls_flags.into_iter().chain(login_flags) {
                ensure!(!is_set, "{flag} needs --etcd");
            }
            return Ok(());
        }
        let is_plain = |url: &&BaseUrl| url.as_str().starts_with("http:");
        if let Some(url) = endpoints.iter().find(is_plain) {
            for (flag, is_set) in tls_flags {
                ensure!(!is_set, "{flag} needs an https URL in --etcd, not {url}");
            }
        }
        self.certificate_files()?;
        self.login()?;
        Ok(())
    }
}
