//! The state that all parts of a manager share.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use ipnet::IpNet;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::leader_state::LeaderState;
use super::members::Members;
use super::ranking::Steering;
use super::state_store::StateStore;
use crate::config::ManagerPlacementSettings;
use crate::http_cache::cluster_purge::Roster;
use crate::telemetry::ManagerMetrics;
use crate::wire::RpcClient;

/// The state that a manager's request handlers and background tasks share.
pub struct Manager {
    /// The weight of delay, against hop count, in a link's cost.
    pub alpha: f64,
    pub placement: ManagerPlacementSettings,
    /// The path that the status page plays, in the demo.
    pub demo_clip: Option<String>,
    pub trusted_proxies: Vec<IpNet>,
    pub members: Mutex<Members>,
    /// Its times count from `started`.
    pub roster: Mutex<Roster>,
    pub started: Instant,
    /// Notified by a heartbeat that may change the tree.
    pub members_changed: Notify,
    pub state_store: StateStore,
    /// Set while this manager is the leader. Read it through [`Self::leader`].
    pub leader: ArcSwapOption<LeaderState>,
    pub steering: Steering,
    pub rpc: RpcClient,
    pub metrics: ManagerMetrics,
}

impl Manager {
    /// The leader's state; `None` unless this manager is the leader at this moment.
    pub fn leader(&self) -> Option<Arc<LeaderState>> {
        let leader = self.leader.load_full()?;
        if self.state_store.is_leader() {
            Some(leader)
        } else {
            None
        }
    }

    pub fn grace_period_end(&self) -> Instant {
        self.members.lock().grace_period_end(Instant::now())
    }
}
