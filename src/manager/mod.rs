//! The manager: membership, the tree and its tables, the purge log, groups, accounts and steering.
//! Every manager hears from every node and steers viewers; only the one that leads publishes and purges.

mod accounting;
mod api;
mod groups;
mod leader;
mod members;
mod page;
mod state_store;
mod steering;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use arc_swap::ArcSwapOption;
use ipnet::IpNet;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use self::leader::LeaderState;
use self::members::Members;
use self::state_store::StateStore;
use self::steering::Steering;
use crate::config::{ManagerSettings, PlacementTerms, Secrets};
use crate::telemetry::ManagerMetrics;
use crate::wire::{Keys, RpcClient, Service, Verifier, listen, tls};

struct Manager {
    alpha: f64,
    terms: PlacementTerms,
    clip: Option<String>,
    trusted: Vec<IpNet>,
    members: Mutex<Members>,
    /// Set off by a report that may change the tree.
    stirred: Notify,
    state_store: StateStore,
    leader: ArcSwapOption<LeaderState>,
    steering: Steering,
    caller: RpcClient,
    metrics: ManagerMetrics,
}

pub struct Running {
    pub address: SocketAddr,
    manager: Arc<Manager>,
}

/// Does all of starting that binds and writes nothing.
pub fn check(settings: &ManagerSettings, secrets: &Secrets) -> Result<()> {
    secrets.guard_cluster_port(settings.listen, "--listen")?;
    secrets.guard_admin_port(settings.listen, "--listen")?;
    if !settings.etcd.is_empty() {
        ensure!(settings.state.is_none(), "give --state or --etcd, not both");
        ensure!(
            settings.advertise.is_some() || !settings.listen.ip().is_unspecified(),
            "give --advertise, the URL at which other managers reach this one"
        );
    }
    tls::check_cluster(&settings.security)
}

/// `clip` is a path for the status page to play, in the demo.
pub async fn start(
    settings: ManagerSettings,
    secrets: &Secrets,
    clip: Option<String>,
) -> Result<Running> {
    check(&settings, secrets)?;
    let (keys, tls) = (
        Keys::new(&secrets.cluster),
        tls::cluster_acceptor(&settings.security)?,
    );
    let listener = listen(settings.listen, "--listen")?;
    let address = listener.local_addr()?;
    let scheme = if tls.is_some() { "https" } else { "http" };
    let manager = Arc::new(Manager {
        alpha: settings.alpha,
        terms: settings.placement.clone(),
        clip,
        trusted: settings.trusted_proxy.clone(),
        members: Members::new(Instant::now()).into(),
        stirred: Notify::new(),
        state_store: StateStore::open(&settings, scheme, address)?,
        leader: ArcSwapOption::empty(),
        steering: Steering::new(settings.client_network),
        caller: RpcClient::new(keys.clone(), settings.security.cluster_ca.as_deref())?,
        metrics: ManagerMetrics::new()?,
    });
    tokio::spawn(manager.clone().run_leader());
    let router = api::routes(
        &manager,
        Arc::new(Verifier::new(keys)),
        secrets.admin.clone(),
    );
    tokio::spawn(Service { router, tls }.run(listener, vec![Handle::current()]));
    tracing::info!("manager at {scheme}://{address}");
    Ok(Running { address, manager })
}

impl Running {
    /// Lets another manager lead at once.
    pub async fn stop(self) {
        self.manager.state_store.resign().await;
    }

    /// Whether `count` nodes are in one tree and have all taken its tables.
    pub fn has_settled(&self, count: usize) -> bool {
        self.manager.leader().is_some_and(|leader| {
            let published = leader.published();
            let is_whole = published.tree.nodes().len() == count && published.tree.parts() == 1;
            is_whole
                && self
                    .manager
                    .members
                    .lock()
                    .reports()
                    .all(|report| report.progress.epoch == published.epoch)
        })
    }
}
