//! What must outlast a manager, the epoch, the purge log and the budget's books, and the right to write them.

mod etcd;
mod gateway;
mod local;

use std::net::SocketAddr;

use anyhow::Result;
use parking_lot::Mutex;

use self::etcd::Etcd;
use self::local::Local;
use crate::config::ManagerSettings;
use crate::http_cache::{PurgeLog, Rule};
use crate::overlay::Epoch;
use crate::overlay::placement::BudgetState;

/// The version of the state folder, and of the keys in etcd.
const FORMAT: u32 = 1;

pub type Stored = (Epoch, PurgeLog, BudgetState);

pub enum StateStore {
    /// One manager, which always leads.
    Local(Local),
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

    /// Waits until this manager leads, and gives what has been stored.
    pub async fn campaign(&self) -> Stored {
        match self {
            Self::Local(local) => local.read(),
            Self::Etcd(etcd) => etcd.campaign().await,
        }
    }

    /// Keeps the lead for as long as it can.
    pub async fn hold(&self) -> anyhow::Error {
        match self {
            Self::Local(_) => std::future::pending().await,
            Self::Etcd(etcd) => etcd.hold().await,
        }
    }

    pub fn leads(&self) -> bool {
        match self {
            Self::Local(_) => true,
            Self::Etcd(etcd) => etcd.leads(),
        }
    }

    pub async fn resign(&self) {
        if let Self::Etcd(etcd) = self {
            etcd.resign().await;
        }
    }

    /// The URL of the manager that leads, if it is another and is known.
    pub fn leader(&self) -> Option<String> {
        match self {
            Self::Local(_) => None,
            Self::Etcd(etcd) => etcd.leader(),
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

    pub async fn save_books(&self, books: BudgetState) -> Result<()> {
        match self {
            Self::Local(local) => {
                local.save_books(books).await;
                Ok(())
            }
            Self::Etcd(etcd) => etcd.save_books(books).await,
        }
    }

    /// Stores the purge that is to follow `log`.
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
