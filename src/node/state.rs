//! The shared state of a node. Other modules add the methods for their own concerns.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tokio::time::Instant;

use super::cluster::Membership;
use super::compressor::Compressor;
use super::lookahead::Lookahead;
use super::routes::Routes;
use crate::config::NodeSettings;
use crate::fetch::{Fetcher, Origins};
use crate::placement::PlacementDriver;
use crate::telemetry::{AccessLog, NodeMetrics};
use crate::wire::tls::Certificates;

/// The state that all of a node's connections and tasks share.
pub struct Node {
    pub name: String,
    /// The settings at start-up. A reload does not change them.
    pub settings: NodeSettings,
    /// The memory use above which requests that are not fast hits are shed.
    pub max_memory: u64,
    pub routes: ArcSwap<Routes>,
    pub certificates: Arc<Certificates>,
    pub origins: Arc<Origins>,
    pub fetcher: Arc<Fetcher>,
    /// `None` under `pool` and `edge`.
    pub placement: Option<Arc<PlacementDriver>>,
    pub lookahead: Lookahead,
    pub compressor: Compressor,
    /// `None` for a node without a manager.
    pub membership: Option<Arc<Membership>>,
    pub metrics: NodeMetrics,
    pub access_log: Option<AccessLog>,
    pub is_draining: AtomicBool,
    /// Set once a drain has stopped accepting connections.
    pub shutdown: watch::Sender<bool>,
    pub started: Instant,
}
