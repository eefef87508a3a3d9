//! A node's cluster membership: heartbeats to the managers, their updates, and pings to the peers.

mod api;
mod heartbeat;
mod hops;
mod pause;
mod probe;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio_rustls::TlsAcceptor;

use self::hops::HopMeter;
use self::pause::PauseDetector;
use super::Node;
use super::server::Socket;
use crate::config::{BaseUrl, NodeSettings, Secrets};
use crate::fetch::Peers;
use crate::store::{Purges, Store};
use crate::telemetry::NodeMetrics;
use crate::wire::{Keys, Member, Phase, RpcClient, Service, Verifier, listen, tls};

/// A node's state as a member of a cluster.
pub struct Membership {
    pub peers: Arc<Peers>,
    member: Member,
    managers: Vec<BaseUrl>,
    purges: Arc<Purges>,
    pause_detector: PauseDetector,
    /// Any write to this, even of the same value, sends heartbeats at once.
    phase: watch::Sender<Phase>,
    view_changed: Notify,
    /// The manager that last responded as the leader, and when.
    leader: Mutex<Option<(BaseUrl, Instant)>>,
    /// Whether purges have been marked unsynced for lack of a leader since that response.
    has_marked_unsynced: AtomicBool,
    /// The error of the last heartbeat to each manager, by URL, if it failed.
    heartbeat_errors: Mutex<BTreeMap<String, String>>,
    peer_timeout: Duration,
}

/// The peer port's TCP and UDP sockets, bound but not yet served.
pub struct PeerPort {
    listener: TcpListener,
    address: SocketAddr,
    hops: HopMeter,
    tls: Option<TlsAcceptor>,
    keys: Keys,
}

impl PeerPort {
    /// Returns `None` for a node without a manager.
    pub fn bind(settings: &NodeSettings, secrets: &Secrets) -> Result<Option<Self>> {
        if settings.cluster.manager.is_empty() {
            return Ok(None);
        }
        let wanted = settings.cluster.peer_listen;
        let bind = || {
            let listener = listen(wanted, "--peer-listen")?;
            let address = listener.local_addr()?;
            let hops = HopMeter::bind(address)
                .with_context(|| format!("cannot listen on {address}, UDP (--peer-listen)"))?;
            anyhow::Ok((listener, address, hops))
        };
        // A port that is free for TCP may be taken for UDP.
        let (listener, address, hops) = match bind() {
            Err(_) if wanted.port() == 0 => bind()?,
            bound => bound?,
        };
        Ok(Some(Self {
            listener,
            address,
            hops,
            tls: tls::cluster_acceptor(&settings.security)?,
            keys: Keys::new(&secrets.cluster),
        }))
    }
}

impl Membership {
    pub fn new(
        settings: &NodeSettings,
        instance: u64,
        port: &PeerPort,
        store: &Store,
        metrics: &NodeMetrics,
    ) -> Result<Arc<Self>> {
        let cluster = &settings.cluster;
        let scheme = if port.tls.is_some() { "https" } else { "http" };
        let url = match &cluster.advertise {
            Some(url) => url.to_string(),
            None => format!("http://{}", settings.listen),
        };
        let peer_address = match &cluster.peer_advertise {
            Some(address) => address.clone(),
            None => port.address.to_string(),
        };
        let member = Member {
            name: settings.name().as_str().into(),
            instance,
            url,
            peer_url: format!("{scheme}://{peer_address}"),
            placement: settings.placement.kind,
        };
        let rpc_client =
            RpcClient::new(port.keys.clone(), settings.security.cluster_ca.as_deref())?;
        Ok(Arc::new(Self {
            peers: Peers::new(
                member.name.clone(),
                rpc_client,
                cluster.clone(),
                metrics.fetch.clone(),
            ),
            member,
            managers: cluster.manager.clone(),
            purges: store.purges.clone(),
            pause_detector: PauseDetector::new(),
            phase: watch::Sender::new(Phase::Ready),
            view_changed: Notify::new(),
            leader: Mutex::new(None),
            has_marked_unsynced: AtomicBool::new(false),
            heartbeat_errors: Mutex::default(),
            peer_timeout: cluster.peer_timeout,
        }))
    }

    /// Starts the member's tasks. `runtimes` serve the peer port.
    pub(in crate::node) async fn join(
        self: &Arc<Self>,
        port: PeerPort,
        node: &Arc<Node>,
        runtimes: Vec<Handle>,
    ) {
        let fetcher = &node.fetcher;
        let PeerPort {
            listener,
            address,
            hops,
            tls,
            keys,
        } = port;
        let verifier = Arc::new(Verifier::new(keys));
        let hops = Arc::new(hops);
        tracing::info!("peers connect at {address}");
        // Objects on disk may have been purged while the node was down.
        if fetcher.store.disk.is_some() {
            self.purges.mark_unsynced();
        }
        let service = Service {
            router: api::routes(self, node, verifier.clone()),
            tls,
        };
        let arena = node.fetcher.store.memory.arena().cloned();
        tokio::spawn(service.run_over(listener, runtimes, move |stream| {
            Socket::to_peer(stream, arena.clone())
        }));
        tokio::spawn(hops.clone().listen(verifier, self.peers.clone()));
        tokio::spawn(self.clone().probe_peers(hops));
        tokio::spawn(self.peers.clone().share_summaries(fetcher.store.clone()));
        if let Some(placement) = &fetcher.placement {
            tokio::spawn(placement.clone().run());
            node.start_pinning(placement);
        }
        for manager in &self.managers {
            tokio::spawn(self.clone().run_heartbeats(node.clone(), manager.clone()));
        }
        self.start_pause_detector(node).await;
    }

    pub fn set_phase(&self, phase: Phase) {
        self.phase.send_replace(phase);
    }

    fn send_heartbeats_now(&self) {
        self.phase.send_modify(|_| ());
    }
}
