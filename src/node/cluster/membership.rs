//! The state that the heartbeats, the pings and the peer API share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::Result;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::pause::PauseDetector;
use super::peer_port::PeerPort;
use crate::config::{BaseUrl, NodeSettings, PlacementMode};
use crate::fetch::{Peers, Pool};
use crate::http_cache::cluster_purge::Contact;
use crate::node::sizes;
use crate::store::{Purges, Store};
use crate::telemetry::NodeMetrics;
use crate::wire::{Member, Phase, RpcClient};

/// A node's state as a member of a cluster.
pub struct Membership {
    pub peers: Arc<Peers>,
    pub member: Member,
    pub(super) managers: Vec<BaseUrl>,
    pub purges: Arc<Purges>,
    pub(super) store: Arc<Store>,
    pub is_peer_port_plain: bool,
    pub(super) pause_detector: PauseDetector,
    /// Any write to this, even of the same value, sends heartbeats at once.
    pub(super) phase: watch::Sender<Phase>,
    pub(super) view_changed: Notify,
    /// The manager that last responded as the leader.
    pub(super) leader: Mutex<Option<BaseUrl>>,
    /// Its times count from `started`.
    pub(super) contact: Mutex<Contact>,
    pub(super) started: Instant,
    /// The disk has content that is hidden until the first response from a leader.
    pub(super) is_disk_hidden: AtomicBool,
    pub(super) is_sending_purges: AtomicBool,
    pub(super) cache_drops: IntCounter,
    /// The error of the last heartbeat to each manager, by URL, if it failed.
    pub(super) heartbeat_errors: Mutex<BTreeMap<String, String>>,
    pub(super) peer_timeout: Duration,
}

impl Membership {
    pub fn new(
        settings: &NodeSettings,
        instance: u64,
        port: &PeerPort,
        store: &Arc<Store>,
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
            placement: match settings.placement.kind {
                PlacementMode::Pool => PlacementMode::Edge,
                kind => kind,
            },
            pool_capacity: sizes::pool_capacity(settings),
        };
        let pool = member
            .pool_capacity
            .map(|capacity| Pool::new(&member.name, capacity, settings.placement.detour));
        let rpc_client =
            RpcClient::new(port.keys.clone(), settings.security.cluster_ca.as_deref())?;
        Ok(Arc::new(Self {
            peers: Peers::new(
                member.name.clone(),
                rpc_client,
                cluster.clone(),
                pool,
                metrics.fetch.clone(),
            ),
            member,
            managers: cluster.manager.clone(),
            purges: store.purges.clone(),
            store: store.clone(),
            is_peer_port_plain: port.tls.is_none(),
            pause_detector: PauseDetector::new(),
            phase: watch::Sender::new(Phase::Ready),
            view_changed: Notify::new(),
            leader: Mutex::new(None),
            contact: Mutex::default(),
            started: Instant::now(),
            is_disk_hidden: AtomicBool::new(false),
            is_sending_purges: AtomicBool::new(false),
            cache_drops: metrics.cache_drops.clone(),
            heartbeat_errors: Mutex::default(),
            peer_timeout: cluster.peer_timeout,
        }))
    }

    pub fn set_phase(&self, phase: Phase) {
        self.phase.send_replace(phase);
    }

    pub(super) fn send_heartbeats_now(&self) {
        self.phase.send_modify(|_| ());
    }
}
