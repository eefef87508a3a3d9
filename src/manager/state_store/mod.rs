//! Durable state (the epoch, the purge log, the roster and the budget state), and the election of
//! the leader, which alone may write it.

mod etcd;
mod local;
mod stored;

use std::net::SocketAddr;

use anyhow::Result;
use parking_lot::Mutex;

use self::etcd::Etcd;
use self::local::Local;
use self::stored::StoredState;
use crate::config::ManagerSettings;
use crate::http_cache::cluster_purge::KnownNode;
use crate::http_cache::{PurgeLog, Rule};
use crate::overlay::Epoch;
use crate::overlay::placement::BudgetState;

/// The backend for durable state and leader election.
pub enum StateStore {
    /// For a single manager, which is always the leader.
    Local(Local),
    /// For several managers.
    Etcd(Etcd),
}

impl StateStore {
    pub fn open(settings: &ManagerSettings, scheme: &str, address: SocketAddr) -> Result<Self> {
        if settings.etcd.is_empty() {
            return Ok(Self::Local(Local::open(settings.state.as_deref())?));
        }
        let url = settings
            .advertise
            .as_ref()
            .map_or_else(|| format!("{scheme}://{address}"), ToString::to_string);
        Ok(Self::Etcd(Etcd::new(settings, url)?))
    }

    /// Waits until this manager is the leader, and returns the stored state.
    pub async fn campaign(&self) -> StoredState {
        match self {
            Self::Local(local) => local.read(),
            Self::Etcd(etcd) => etcd.campaign().await,
        }
    }

    /// Keeps this manager the leader for as long as it can, and returns why that ended.
    pub async fn hold_leadership(&self) -> anyhow::Error {
        match self {
            Self::Local(_) => std::future::pending().await,
            Self::Etcd(etcd) => etcd.hold_leadership().await,
        }
    }

    /// Keeps etcd's history bounded, for as long as the manager runs.
    pub async fn compact_periodically(&self) {
        if let Self::Etcd(etcd) = self {
            etcd.compact_periodically().await;
        }
    }

    pub fn is_leader(&self) -> bool {
        match self {
            Self::Local(_) => true,
            Self::Etcd(etcd) => etcd.is_leader(),
        }
    }

    pub async fn resign(&self) {
        if let Self::Etcd(etcd) = self {
            etcd.resign().await;
        }
    }

    /// The leader's URL, if the leader is known and is another manager.
    pub fn leader_url(&self) -> Option<String> {
        match self {
            Self::Local(_) => None,
            Self::Etcd(etcd) => etcd.leader_url(),
        }
    }

    pub async fn save_epoch(&self, epoch: Epoch) -> Result<()> {
        match self {
            Self::Local(local) => {
                local.save_epoch(epoch).await;
                Ok(())
            }
            Self::Etcd(etcd) => etcd.save_epoch(epoch).await,
        }
    }

    pub async fn save_budget(&self, budget: BudgetState) -> Result<()> {
        match self {
            Self::Local(local) => {
                local.save_budget(budget).await;
                Ok(())
            }
            Self::Etcd(etcd) => etcd.save_budget(budget).await,
        }
    }

    pub async fn save_roster(&self, nodes: &[KnownNode]) -> Result<()> {
        match self {
            Self::Local(local) => {
                local.save_roster(nodes.to_vec()).await;
                Ok(())
            }
            Self::Etcd(etcd) => etcd.save_roster(nodes).await,
        }
    }

    /// Stores a purge as the next entry of `log`. The caller then appends it to `log`.
    pub async fn save_purge(&self, rule: Rule, log: &Mutex<PurgeLog>, epoch: Epoch) -> Result<()> {
        match self {
            Self::Local(local) => local.save_purge(rule, log, epoch).await,
            Self::Etcd(etcd) => {
                let end = log.lock().end();
                etcd.save_purge(rule, end).await
            }
        }
    }
}
