//! Validates a node's settings and builds its routes and certificates. Nothing is bound or written,
//! so start-up, reload and `spancast check` all share this code.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::routes::Routes;
use super::sizes;
use crate::config::{NodeSettings, Secrets};
use crate::fetch::Origins;
use crate::http_cache::forwarding::Identity;
use crate::telemetry::NodeMetrics;
use crate::wire::tls::{self, Chains};

/// The routes and certificate chains, which are what a reload replaces.
pub struct Setup {
    pub routes: Routes,
    pub chains: Chains,
}

impl Setup {
    /// `old` are the routes that a reload replaces.
    pub fn new(
        settings: &NodeSettings,
        origins: &Arc<Origins>,
        old: Option<&Routes>,
    ) -> Result<Self> {
        let chains = tls::read_chains(&settings.tls.tls_cert, &settings.tls.tls_key)?;
        ensure!(
            settings.tls.tls_listen.is_none() || !chains.is_empty(),
            "--tls-listen needs --tls-cert"
        );
        Ok(Self {
            routes: Routes::new(settings, origins, old)?,
            chains,
        })
    }
}

/// Checks every setting of a node that is about to start.
pub fn prepare(
    settings: &NodeSettings,
    secrets: &Secrets,
    instance: u64,
) -> Result<(NodeMetrics, Arc<Origins>, Setup)> {
    let cluster = &settings.cluster;
    let metrics = NodeMetrics::new()?;
    let identity = Identity::new(&settings.name(), instance, settings.tls_address().is_some())?;
    let origins = Origins::new(identity, settings.limits, metrics.fetch.clone());
    let setup = Setup::new(settings, &origins, None)?;
    let min = cluster.query_deadline_min;
    let max = cluster.query_deadline_max;
    ensure!(
        min <= max,
        "--query-deadline-min ({min:?}) is above --query-deadline-max ({max:?})"
    );
    sizes::check(settings)?;
    secrets.require_admin_token(settings.admin_listen, "--admin-listen")?;
    let mut addresses = vec![settings.listen, settings.admin_listen];
    addresses.extend(settings.tls_address());
    if !cluster.manager.is_empty() {
        secrets.require_cluster_secret(cluster.peer_listen, "--peer-listen")?;
        tls::check_cluster(&settings.security)?;
        addresses.push(cluster.peer_listen);
    }
    addresses.retain(|address| address.port() != 0);
    for (position, address) in addresses.iter().enumerate() {
        ensure!(
            !addresses[..position].contains(address),
            "two listeners have the address {address}; give each its own port"
        );
    }
    if let Some(log) = &settings.access_log
        && let Some(folder) = log.parent()
        && !folder.as_os_str().is_empty()
    {
        ensure!(
            folder.is_dir(),
            "the folder of --access-log, {}, does not exist",
            folder.display()
        );
    }
    Ok((metrics, origins, setup))
}
