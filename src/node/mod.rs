//! A cache node: its public ports, its admin port and, with a manager, its cluster membership.

mod admin;
mod body;
mod cache_status;
mod check;
mod cluster;
mod compression;
mod compressor;
mod conn_state;
mod handler;
mod home;
mod limiters;
mod locate;
mod lookahead;
mod max_memory;
mod multipart;
mod overload;
mod pacing;
mod peer_api;
mod prefetch;
mod proxy_response;
mod reload;
mod respond;
mod routes;
mod running;
mod server;
mod setup;
mod sizes;
mod state;
mod stats;
mod storage;
mod tunnel;
mod validate;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Result;
use arc_swap::ArcSwap;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::Instant;

pub use self::check::check;
use self::cluster::Membership;
use self::compressor::Compressor;
use self::lookahead::Lookahead;
pub use self::running::Running;
use self::server::Worker;
use self::setup::Setup;
use self::state::Node;
use crate::config::{NodeSettings, Secrets};
use crate::fetch::Fetcher;
use crate::placement::PlacementDriver;
use crate::support::spawn;
use crate::telemetry::AccessLog;
use crate::wire::tls::Certificates;
use crate::wire::{Service, listen};

/// Binds the ports, opens the store, joins the cluster if there is one, and starts serving.
pub async fn start(mut settings: NodeSettings, secrets: &Secrets) -> Result<Running> {
    let instance = rand::random();
    let (metrics, origins, Setup { routes, chains }) =
        setup::prepare(&settings, secrets, instance)?;
    check::log_warnings(&settings, &chains);
    let public_listener = listen(settings.listen, "--listen")?;
    let admin_listener = listen(settings.admin_listen, "--admin-listen")?;
    let tls_listener = settings
        .tls_address()
        .map(|address| listen(address, "--tls-listen"))
        .transpose()?;
    let address = public_listener.local_addr()?;
    let admin_address = admin_listener.local_addr()?;
    settings.listen = address;
    let (max_connections, open_files) =
        server::fit_descriptors(settings.limits.max_connections, !settings.disk.is_empty());
    settings.limits.max_connections = max_connections;

    let peer_port = cluster::PeerPort::bind(&settings, secrets)?;
    let open_log =
        |path| AccessLog::open(path, settings.access_log_format, metrics.unlogged.clone());
    let access_log = settings.access_log.as_deref().map(open_log).transpose()?;
    let store = storage::open(&settings, open_files, &metrics).await?;
    origins.purges.get_or_init(|| store.purges.clone());
    // Where blocks are placed, only the strategy may drop them.
    if settings.policy.expires() && !settings.placement.kind.places_blocks() {
        spawn(storage::expire_slices(store.clone(), settings.rp_lifetime));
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
        max_memory: max_memory::max_memory(&settings),
        compressor: Compressor::new(settings.memory, metrics.compressions.clone()),
        settings,
        routes: ArcSwap::from_pointee(routes),
        certificates: Certificates::new(chains),
        origins,
        fetcher: Fetcher::new(
            store,
            peers,
            placement.clone().map(PlacementDriver::into_hooks),
            metrics.fetch.clone(),
        ),
        placement,
        lookahead: Lookahead::new(&metrics),
        membership,
        metrics,
        access_log,
        is_draining: AtomicBool::new(false),
        shutdown: watch::Sender::new(false),
        started: Instant::now(),
    });
    if let Some(membership) = &node.membership
        && let Some(port) = peer_port
    {
        let runtimes = workers.iter().map(|worker| worker.runtime.clone());
        peer_api::join_cluster(&node, membership, port, runtimes.collect()).await;
    }

    let admin_service = Service {
        router: admin::routes(&node, secrets.admin.clone()),
        tls: None,
    };
    spawn(admin_service.run(admin_listener, vec![Handle::current()]));
    let spawn_accept_loop = |listener, tls| {
        spawn(server::accept_viewers(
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
