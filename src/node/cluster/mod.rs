//! A node's membership: it reports to the managers, takes their updates, measures its peers and
//! answers them.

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

pub struct Membership {
    pub peers: Arc<Peers>,
    member: Member,
    managers: Vec<BaseUrl>,
    purges: Arc<Purges>,
    pulse: PauseDetector,
    /// Reports go out at once when it is touched.
    phase: watch::Sender<Phase>,
    view_changed: Notify,
    /// The manager that was last heard to lead, and when.
    led: Mutex<Option<(BaseUrl, Instant)>>,
    /// Whether the node has doubted its cache since then.
    has_doubted: AtomicBool,
    /// Why the last report to a manager failed, by its URL.
    complaints: Mutex<BTreeMap<String, String>>,
    peer_timeout: Duration,
}

pub struct PeerPort {
    listener: TcpListener,
    address: SocketAddr,
    hops: HopMeter,
    tls: Option<TlsAcceptor>,
    keys: Keys,
}

impl PeerPort {
    /// `None` for a node without a manager.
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
        let (listener, address, hops) = bind().or_else(|cause| {
            if wanted.port() == 0 {
                bind()
            } else {
                Err(cause)
            }
        })?;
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
        let member = Member {
            name: settings.name().as_str().into(),
            instance,
            url: cluster
                .advertise
                .as_ref()
                .map_or_else(|| format!("http://{}", settings.listen), BaseUrl::to_string),
            peer_url: format!(
                "{scheme}://{}",
                cluster
                    .peer_advertise
                    .clone()
                    .unwrap_or_else(|| port.address.to_string())
            ),
            placement: settings.placement.kind,
        };
        let caller = RpcClient::new(port.keys.clone(), settings.security.cluster_ca.as_deref())?;
        Ok(Arc::new(Self {
            peers: Peers::new(
                member.name.clone(),
                caller,
                cluster.clone(),
                metrics.fetch.clone(),
            ),
            member,
            managers: cluster.manager.clone(),
            purges: store.purges.clone(),
            pulse: PauseDetector::new(),
            phase: watch::Sender::new(Phase::Ready),
            view_changed: Notify::new(),
            led: Mutex::new(None),
            has_doubted: AtomicBool::new(false),
            complaints: Mutex::default(),
            peer_timeout: cluster.peer_timeout,
        }))
    }

    /// Starts the member's tasks. `threads` serve the peer port.
    pub(in crate::node) async fn join(
        self: &Arc<Self>,
        port: PeerPort,
        node: &Arc<Node>,
        threads: Vec<Handle>,
    ) {
        let fetcher = &node.fetcher;
        let PeerPort {
            listener,
            address,
            hops,
            tls,
            keys,
        } = port;
        let (gate, hops) = (Arc::new(Verifier::new(keys)), Arc::new(hops));
        tracing::info!("peers connect at {address}");
        if fetcher.store.disk.is_some() {
            self.purges.mark_unsynced();
        }
        let service = Service {
            router: api::routes(self, node, gate.clone()),
            tls,
        };
        let arena = node.fetcher.store.memory.arena().cloned();
        tokio::spawn(service.run_over(listener, threads, move |stream| {
            Socket::to_peer(stream, arena.clone())
        }));
        tokio::spawn(hops.clone().listen(gate, self.peers.clone()));
        tokio::spawn(self.clone().probe_peers(hops));
        tokio::spawn(self.peers.clone().share_summaries(fetcher.store.clone()));
        if let Some(placement) = &fetcher.placement {
            tokio::spawn(placement.clone().run());
            node.start_pinning(placement);
        }
        for manager in &self.managers {
            tokio::spawn(self.clone().keep_reporting(node.clone(), manager.clone()));
        }
        self.start_pulse(node).await;
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.send_replace(phase);
    }

    fn report_now(&self) {
        self.phase.send_modify(|_| ());
    }
}
