//! The manager: membership, the tree and its routing tables, the purge log, groups, the budget and
//! steering. Every manager receives every node's heartbeats and steers viewers. Only the leader
//! publishes the tree and distributes purges.

mod accounting;
mod api;
mod groups;
mod leader;
mod leader_state;
mod members;
mod page;
mod purge;
mod ranking;
mod roster;
mod shared;
mod state_store;
mod status;
mod steering;

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Result, ensure};
use arc_swap::ArcSwapOption;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::Instant;

use self::members::Members;
use self::ranking::Steering;
use self::shared::Manager;
use self::state_store::StateStore;
use crate::config::{ManagerSettings, Secrets};
use crate::support::spawn;
use crate::telemetry::ManagerMetrics;
use crate::wire::{Keys, RpcClient, Service, Verifier, listen, tls};

/// A handle to a manager that has started.
pub struct Running {
    pub address: SocketAddr,
    manager: Arc<Manager>,
}

/// Runs the start-up checks that need no port to be bound and no file to be written.
pub fn check(settings: &ManagerSettings, secrets: &Secrets) -> Result<()> {
    secrets.require_cluster_secret(settings.listen, "--listen")?;
    secrets.require_admin_token(settings.listen, "--listen")?;
    if !settings.etcd.is_empty() {
        ensure!(settings.state.is_none(), "give --state or --etcd, not both");
        ensure!(
            settings.advertise.is_some() || !settings.listen.ip().is_unspecified(),
            "give --advertise, the URL at which other managers reach this one"
        );
    }
    settings.etcd_options.check(&settings.etcd)?;
    tls::check_etcd(&settings.etcd_options)?;
    tls::check_cluster(&settings.security)
}

/// Starts a manager. `demo_clip` is a path for the status page to play, in the demo.
pub async fn start(
    settings: ManagerSettings,
    secrets: &Secrets,
    demo_clip: Option<String>,
) -> Result<Running> {
    check(&settings, secrets)?;
    let keys = Keys::new(&secrets.cluster);
    let tls = tls::cluster_acceptor(&settings.security)?;
    let listener = listen(settings.listen, "--listen")?;
    let address = listener.local_addr()?;
    let scheme = if tls.is_some() { "https" } else { "http" };
    let manager = Arc::new(Manager {
        alpha: settings.alpha,
        placement: settings.placement.clone(),
        demo_clip,
        trusted_proxies: settings.trusted_proxy.clone(),
        members: Members::new(Instant::now()).into(),
        roster: Default::default(),
        started: Instant::now(),
        members_changed: Notify::new(),
        state_store: StateStore::open(&settings, scheme, address)?,
        leader: ArcSwapOption::empty(),
        steering: Steering::new(settings.client_network),
        rpc: RpcClient::new(keys.clone(), settings.security.cluster_ca.as_deref())?,
        metrics: ManagerMetrics::new()?,
    });
    spawn(manager.clone().run_leader());
    let compactor = manager.clone();
    spawn(async move { compactor.state_store.compact_periodically().await });
    let router = api::routes(
        &manager,
        Arc::new(Verifier::new(keys)),
        secrets.admin.clone(),
    );
    spawn(Service { router, tls }.run(listener, vec![Handle::current()]));
    tracing::info!("manager at {scheme}://{address}");
    Ok(Running { address, manager })
}

impl Running {
    /// Gives up leadership, so that another manager can take over at once.
    pub async fn stop(self) {
        self.manager.state_store.resign().await;
    }

    /// Tells whether `count` nodes are in one tree and have all applied its routing tables.
    pub fn has_converged(&self, count: usize) -> bool {
        let Some(leader) = self.manager.leader() else {
            return false;
        };
        let published = leader.published();
        if published.tree.nodes().len() != count || published.tree.parts() != 1 {
            return false;
        }
        let members = self.manager.members.lock();
        members
            .heartbeats()
            .all(|heartbeat| heartbeat.progress.epoch == published.epoch)
    }
}
