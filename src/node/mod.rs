//! A cache node: its public ports, its admin port and, with a manager, its cluster membership.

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

/// The state that all of a node's connections and tasks share.
struct Node {
    name: String,
    /// The settings at start-up. A reload does not change them.
    settings: NodeSettings,
    /// The memory use above which requests that are not fast hits are shed.
    max_memory: u64,
    routes: ArcSwap<Routes>,
    certificates: Arc<Certificates>,
    origins: Arc<Origins>,
    fetcher: Arc<Fetcher>,
    lookahead: Lookahead,
    /// `None` for a node without a manager.
    membership: Option<Arc<Membership>>,
    metrics: NodeMetrics,
    access_log: Option<AccessLog>,
    is_draining: AtomicBool,
    /// Set once a drain has stopped accepting connections.
    shutdown: watch::Sender<bool>,
    started: Instant,
    /// Holds the lock on the disk cache's directory.
    _data_dir: Option<DataDir>,
}

/// A node that is serving. Its control tasks run on the runtime that started it.
pub struct Running {
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    node: Arc<Node>,
    workers: Vec<Worker>,
    accept_loops: Vec<JoinHandle<()>>,
}

/// Validates the settings as start-up would, without binding or writing anything. Returns a
/// description of each route.
pub fn check(settings: &NodeSettings, secrets: &Secrets) -> Result<Vec<String>> {
    let (_, _, setup) = setup::prepare(settings, secrets, 0)?;
    let routes = setup.routes.all();
    Ok(routes.map(|route| route.description.clone()).collect())
}

/// Binds the ports, opens the store, joins the cluster if there is one, and starts serving.
pub async fn start(mut settings: NodeSettings, secrets: &Secrets) -> Result<Running> {
    let instance = rand::random();
    let (metrics, origins, Setup { routes, chains }) =
        setup::prepare(&settings, secrets, instance)?;
    let public_listener = listen(settings.listen, "--listen")?;
    let admin_listener = listen(settings.admin_listen, "--admin-listen")?;
    let tls_listener = setup::tls_address(&settings)
        .map(|address| listen(address, "--tls-listen"))
        .transpose()?;
    let address = public_listener.local_addr()?;
    let admin_address = admin_listener.local_addr()?;
    settings.listen = address;
    settings.limits.max_connections = server::fit_descriptors(settings.limits.max_connections);

    let peer_port = cluster::PeerPort::bind(&settings, secrets)?;
    let open_log =
        |path| AccessLog::open(path, settings.access_log_format, metrics.unlogged.clone());
    let access_log = settings.access_log.as_deref().map(open_log).transpose()?;
    let (store, data_dir) = storage::open(&settings, &metrics).await?;
    // With any other placement mode, only the placement strategy may drop placed slices.
    if settings.policy.expires() && settings.placement.kind == PlacementMode::Edge {
        tokio::spawn(storage::expire_slices(store.clone(), settings.rp_lifetime));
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
    for route in routes.all() {
        route.origin.start_checks();
    }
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
        _data_dir: data_dir,
    });
    if let Some(membership) = &node.membership
        && let Some(port) = peer_port
    {
        let runtimes = workers.iter().map(|worker| worker.runtime.clone());
        membership.join(port, &node, runtimes.collect()).await;
    }

    let admin_service = Service {
        router: admin::routes(&node, secrets.admin.clone()),
        tls: None,
    };
    tokio::spawn(admin_service.run(admin_listener, vec![Handle::current()]));
    let spawn_accept_loop = |listener, tls| {
        tokio::spawn(server::accept_viewers(
            node.clone(),
            listener,
            tls,
            workers.clone(),
        ))
    };
    let mut accept_loops = vec![spawn_accept_loop(public_listener, None)];
    for route in node.routes.load().all() {
        tracing::info!("serving {}", route.description);
    }
    if let Some(tls_listener) = tls_listener {
        tracing::info!("TLS at https://{}", tls_listener.local_addr()?);
        let acceptor = node.certificates.acceptor(&server::PROTOCOLS)?;
        accept_loops.push(spawn_accept_loop(tls_listener, Some(acceptor)));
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
        accept_loops,
    })
}

impl Running {
    /// Shuts down gracefully: fails the readiness check, stops accepting after `--drain-delay`, and
    /// gives transfers `--drain-timeout` to finish.
    pub async fn drain(self) {
        let Self {
            node,
            workers,
            accept_loops,
            ..
        } = self;
        tracing::info!("draining");
        node.is_draining.store(true, Relaxed);
        if let Some(membership) = &node.membership {
            membership.set_phase(Phase::Draining);
        }
        sleep(node.settings.limits.drain_delay).await;
        for accept_loop in &accept_loops {
            accept_loop.abort();
        }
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
                "aborting {} transfers that outlasted --drain-timeout",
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
