//! A supernode: the public port, the admin port and, with a manager, its place in a cluster.

mod activity;
mod admin;
mod answer;
mod body;
mod cache_status;
mod cluster;
mod connection;
mod framing;
mod listener;
mod multipart;
mod respond;
mod screen;
mod socket;
mod storage;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use self::cluster::Membership;
use self::workers::Worker;
use crate::config::{NodeSettings, Secrets};
use crate::fetch::{Fetcher, Origin};
use crate::semantics::forwarding::Identity;
use crate::store::Folder;
use crate::telemetry::NodeMetrics;
use crate::wire::{Phase, Service, listen};

const DRAIN_POLL: Duration = Duration::from_millis(20);
const FLUSH_PATIENCE: Duration = Duration::from_secs(3);

struct Node {
    name: String,
    settings: NodeSettings,
    fetcher: Arc<Fetcher>,
    membership: Option<Arc<Membership>>,
    metrics: NodeMetrics,
    is_draining: AtomicBool,
    started: Instant,
    _folder: Option<Folder>,
}

/// A node that is serving. Its control tasks run on the runtime that started it.
pub struct Running {
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    node: Arc<Node>,
    workers: Vec<Worker>,
    accepting: JoinHandle<()>,
}

pub async fn start(mut settings: NodeSettings, secrets: &Secrets) -> Result<Running> {
    let (least, most) = (settings.cluster.query_deadline_min, settings.cluster.query_deadline_max);
    ensure!(least <= most, "--query-deadline-min ({least:?}) is above --query-deadline-max ({most:?})");
    secrets.guard_admin_port(settings.admin_listen)?;
    let (public, admin) = (listen(settings.listen, "--listen")?, listen(settings.admin_listen, "--admin-listen")?);
    let (address, admin_address) = (public.local_addr()?, admin.local_addr()?);
    settings.listen = address;
    settings.limits.max_connections = listener::fit_descriptors(settings.limits.max_connections);

    let (name, instance, metrics) = (settings.name(), rand::random(), NodeMetrics::new()?);
    let port = cluster::PeerPort::bind(&settings, secrets)?;
    let (store, folder) = storage::open(&settings, &metrics).await?;
    let origin =
        Origin::new(settings.origin.clone(), Identity::new(&name, instance)?, &settings.limits, metrics.fetch.clone())?;
    let membership =
        port.as_ref().map(|port| Membership::new(&settings, instance, port, &store, &metrics)).transpose()?;
    let peers = membership.as_ref().map(|membership| membership.peers.clone());
    let fetcher = Fetcher::new(store, origin, peers, settings.validator, metrics.fetch.clone());
    let workers = Worker::spawn(settings.threads())?;
    if let Some((membership, port)) = membership.as_ref().zip(port) {
        membership.join(port, &fetcher, workers.iter().map(|worker| worker.runtime.clone()).collect()).await;
    }

    let (is_draining, started) = (AtomicBool::new(false), Instant::now());
    let node = Arc::new(Node { name, settings, fetcher, membership, metrics, is_draining, started, _folder: folder });
    tokio::spawn(
        Service { router: admin::routes(&node, secrets.admin.clone()), tls: None }.run(admin, vec![Handle::current()]),
    );
    let accepting = tokio::spawn(listener::accept_viewers(node.clone(), public, workers.clone()));
    tracing::info!(
        "node {} caches {}; viewers connect at http://{address}, admin at http://{admin_address}",
        node.name,
        node.settings.origin
    );
    Ok(Running { address, admin_address, node, workers, accepting })
}

impl Running {
    /// Fails readiness, then stops accepting, then lets transfers finish within their limit.
    pub async fn drain(self) {
        let Self { node, workers, accepting, .. } = self;
        tracing::info!("draining");
        node.is_draining.store(true, Relaxed);
        node.membership.iter().for_each(|membership| membership.enter(Phase::Draining));
        sleep(node.settings.limits.drain_delay).await;
        accepting.abort();
        let unfinished = || workers.iter().map(|worker| worker.busy.load(Relaxed)).sum::<usize>();
        let finished = async {
            while unfinished() > 0 {
                sleep(DRAIN_POLL).await;
            }
        };
        if timeout(node.settings.limits.drain_timeout, finished).await.is_err() {
            tracing::warn!("cutting {} transfers that outlasted --drain-timeout", unfinished());
        }
        if let Some(membership) = &node.membership {
            membership.leave().await;
        }
        if let Some(disk) = &node.fetcher.store.disk {
            let _ = timeout(FLUSH_PATIENCE, disk.flush()).await;
        }
    }
}
