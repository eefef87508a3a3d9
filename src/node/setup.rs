//! Turns settings into what a node runs on. It binds and writes nothing, so starting, reloading and
//! `spancast check` all go through it.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::routes::Routes;
use super::sizes;
use crate::config::{NodeSettings, Secrets};
use crate::fetch::Origins;
use crate::http_cache::forwarding::Identity;
use crate::telemetry::NodeMetrics;
use crate::wire::tls::{self, Chains};

const TLS_PORT: u16 = 8443;

/// The part that a reload replaces.
pub struct Setup {
    pub routes: Routes,
    pub chains: Chains,
}

impl Setup {
    pub fn new(settings: &NodeSettings, origins: &Arc<Origins>) -> Result<Self> {
        let chains = tls::read_chains(&settings.tls.tls_cert, &settings.tls.tls_key)?;
        ensure!(
            settings.tls.tls_listen.is_none() || !chains.is_empty(),
            "--tls-listen needs --tls-cert"
        );
        Ok(Self {
            routes: Routes::new(settings, origins)?,
            chains,
        })
    }
}

pub fn tls_address(settings: &NodeSettings) -> Option<SocketAddr> {
    let usual = (Ipv4Addr::LOCALHOST, TLS_PORT).into();
    (!settings.tls.tls_cert.is_empty()).then(|| settings.tls.tls_listen.unwrap_or(usual))
}

/// Checks every setting of a node that is about to start.
pub fn prepare(
    settings: &NodeSettings,
    secrets: &Secrets,
    instance: u64,
) -> Result<(NodeMetrics, Arc<Origins>, Setup)> {
    let (cluster, metrics) = (&settings.cluster, NodeMetrics::new()?);
    let identity = Identity::new(&settings.name(), instance, tls_address(settings).is_some())?;
    let origins = Origins::new(identity, settings.limits, metrics.fetch.clone());
    let setup = Setup::new(settings, &origins)?;
    let (least, most) = (cluster.query_deadline_min, cluster.query_deadline_max);
    ensure!(
        least <= most,
        "--query-deadline-min ({least:?}) is above --query-deadline-max ({most:?})"
    );
    sizes::check(settings)?;
    secrets.guard_admin_port(settings.admin_listen, "--admin-listen")?;
    let peer = (!cluster.manager.is_empty()).then_some(cluster.peer_listen);
    if let Some(peer) = peer {
        secrets.guard_cluster_port(peer, "--peer-listen")?;
        tls::check_cluster(&settings.security)?;
    }
    let addresses = [
        Some(settings.listen),
        Some(settings.admin_listen),
        tls_address(settings),
        peer,
    ];
    let addresses: Vec<_> = addresses
        .into_iter()
        .flatten()
        .filter(|address| address.port() != 0)
        .collect();
    for (position, address) in addresses.iter().enumerate() {
        ensure!(
            !addresses[..position].contains(address),
            "two listeners have the address {address}; give each its own port"
        );
    }
    if let Some(folder) = settings
        .access_log
        .as_ref()
        .and_then(|log| log.parent())
        .filter(|it| !it.as_os_str().is_empty())
    {
        ensure!(
            folder.is_dir(),
            "the folder of --access-log, {}, does not exist",
            folder.display()
        );
    }
    Ok((metrics, origins, setup))
}
