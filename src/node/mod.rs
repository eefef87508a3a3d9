//! A supernode: the public ports, the admin port and, with a manager, its place in a cluster.

mod admin;
mod body;
mod cache_status;
mod cluster;
mod handler;
mod multipart;
mod overload;
mod prefetch;
mod reload;
mod respond;
mod routes;
mod server;
mod setup;
mod sizes;
mod stats;
mod storage;
mod validate;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use arc_swap::ArcSwap;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use self::cluster::Membership;
use self::prefetch::Lookahead;
use self::routes::Routes;
use self::server::Worker;
use self::setup::Setup;
use crate::config::{NodeSettings, Secrets};
use crate::fetch::{Fetcher, Origins, PlacementDriver};
use crate::overlay::placement::PlacementMode;
use crate::store::DataDir;
use crate::telemetry::{AccessLog, NodeMetrics};
use crate::wire::tls::Certificates;
use crate::wire::{Phase, Service, listen};

const DRAIN_POLL: Duration = Duration::from_millis(20);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

struct Node {
    name: String,
    /// As they were at the start.
    settings: NodeSettings,
    max_memory: u64,
    routes: ArcSwap<Routes>,
    certificates: Arc<Certificates>,
    origins: Arc<Origins>,
    fetcher: Arc<Fetcher>,
    lookahead: Lookahead,
    membership: Option<Arc<Membership>>,
    metrics: NodeMetrics,
    access_log: Option<AccessLog>,
    is_draining: AtomicBool,
    /// Set once a drain has stopped taking connections.
    shutdown: watch::Sender<bool>,
    started: Instant,
    _folder: Option<DataDir>,
}

/// A node that is serving. Its control tasks run on the runtime that started it.
pub struct Running {
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    node: Arc<Node>,
    workers: Vec<Worker>,
    accepting: Vec<JoinHandle<()>>,
}

/// Does all of starting that binds and writes nothing, and describes the routes.
pub fn check(settings: &NodeSettings, secrets: &Secrets) -> Result<Vec<String>> {
    Ok(setup::prepare(settings, secrets, 0)?
        .2
        .routes
        .all()
        .map(|route| route.description.clone())
        .collect())
}

pub async fn start(mut settings: NodeSettings, secrets: &Secrets) -> Result<Running> {
    let instance = rand::random();
    let (metrics, origins, Setup { routes, chains }) =
        setup::prepare(&settings, secrets, instance)?;
    let (public, admin) = (
        listen(settings.listen, "--listen")?,
        listen(settings.admin_listen, "--admin-listen")?,
    );
    let secure = setup::tls_address(&settings)
        .map(|address| listen(address, "--tls-listen"))
        .transpose()?;
    let (address, admin_address) = (public.local_addr()?, admin.local_addr()?);
    settings.listen = address;
    settings.limits.max_connections = server::fit_descriptors(settings.limits.max_connections);

    let peer_port = cluster::PeerPort::bind(&settings, secrets)?;
    let open_log =
        |path| AccessLog::open(path, settings.access_log_format, metrics.unlogged.clone());
    let access_log = settings.access_log.as_deref().map(open_log).transpose()?;
    let (store, folder) = storage::open(&settings, &metrics).await?;
    // Under a placement, only the placement lets go of what it keeps.
    if settings.policy.expires() && settings.placement.kind == PlacementMode::Edge {
        tokio::spawn(storage::keep_time(store.clone(), settings.rp_lifetime));
    }
    let membership = peer_port
        .as_ref()
        .map(|port| Membership::new(&settings, instance, port, &store, &metrics))
        .transpose()?;
    let peers = membership
        .as_ref()
        .map(|membership| membership.peers.clone());
    let placement = peers.clone().and_then(|peers| {
        PlacementDriver::new(
            &settings,
            sizes::keep_size(&settings),
            store.clone(),
            peers,
            metrics.placement.clone(),
        )
    });
    let workers = Worker::spawn(settings.threads())?;
    routes.all().for_each(|route| route.origin.start_checks());
    metrics.config_ok.set(1);
    let node = Arc::new(Node {
        name: settings.name(),
        max_memory: overload::max_memory(&settings),
        settings,
        routes: ArcSwap::from_pointee(routes),
        certificates: Certificates::new(chains),
        origins,
        fetcher: Fetcher::new(store, peers, placement, metrics.fetch.clone()),
        lookahead: Lookahead::new(&metrics),
        membership,
        metrics,
        access_log,
        is_draining: AtomicBool::new(false),
        shutdown: watch::Sender::new(false),
        started: Instant::now(),
        _folder: folder,
    });
    if let Some((membership, port)) = node.membership.as_ref().zip(peer_port) {
        membership
            .join(
                port,
                &node,
                workers
                    .iter()
                    .map(|worker| worker.runtime.clone())
                    .collect(),
            )
            .await;
    }

    tokio::spawn(
        Service {
            router: admin::routes(&node, secrets.admin.clone()),
            tls: None,
        }
        .run(admin, vec![Handle::current()]),
    );
    let mut accepting = vec![tokio::spawn(server::accept_viewers(
        node.clone(),
        public,
        None,
        workers.clone(),
    ))];
    node.routes
        .load()
        .all()
        .for_each(|route| tracing::info!("serving {}", route.description));
    if let Some(secure) = secure {
        tracing::info!("TLS at https://{}", secure.local_addr()?);
        let tls = node.certificates.acceptor(&server::PROTOCOLS)?;
        accepting.push(tokio::spawn(server::accept_viewers(
            node.clone(),
            secure,
            Some(tls),
            workers.clone(),
        )));
    }
    tracing::info!(
        "node {}: viewers connect at http://{address}, admin at http://{admin_address}",
        node.name
    );
    Ok(Running {
        address,
        admin_address,
        node,
        workers,
        accepting,
    })
}

impl Running {
    /// Fails readiness, then stops accepting, then lets transfers finish within their limit.
    pub async fn drain(self) {
        let Self {
            node,
            workers,
            accepting,
            ..
        } = self;
        tracing::info!("draining");
        node.is_draining.store(true, Relaxed);
        node.membership
            .iter()
            .for_each(|membership| membership.enter(Phase::Draining));
        sleep(node.settings.limits.drain_delay).await;
        accepting.iter().for_each(JoinHandle::abort);
        node.shutdown.send_replace(true);
        let unfinished = || {
            workers
                .iter()
                .map(|worker| worker.busy.load(Relaxed))
                .sum::<usize>()
        };
        let finished = async {
            while unfinished() > 0 {
                sleep(DRAIN_POLL).await;
            }
        };
        if timeout(node.settings.limits.drain_timeout, finished)
            .await
            .is_err()
        {
            tracing::warn!(
                "cutting {} transfers that outlasted --drain-timeout",
                unfinished()
            );
        }
        if let Some(membership) = &node.membership {
            membership.leave(&node).await;
        }
        if let Some(log) = &node.access_log {
            let _ = timeout(FLUSH_TIMEOUT, log.flush()).await;
        }
        if let Some(disk) = &node.fetcher.store.disk {
            let _ = timeout(FLUSH_TIMEOUT, disk.flush()).await;
        }
    }
}
