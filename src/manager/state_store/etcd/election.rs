//! Winning, keeping and giving up the `leader` key.

use std::time::Duration;

use anyhow::{Result, anyhow};
use serde_json::json;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::error::Failure;
use super::gateway::Timeouts;
use super::txn::{TxnResponse, created_at, get, number, put, transaction};
use super::{Etcd, Term};
use crate::manager::state_store::stored::StoredState;

const LEASE_TTL: Duration = Duration::from_secs(3);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The wait after etcd has refused a request. Checking a wrong password costs etcd much CPU time.
const REFUSAL_BACKOFF: Duration = Duration::from_secs(2);

impl Etcd {
    pub async fn campaign(&self) -> StoredState {
        let mut last_error = String::new();
        loop {
            let mut delay = POLL_INTERVAL;
            match self.try_to_lead().await {
                Ok(Some(stored)) => {
                    tracing::info!("this manager leads");
                    return stored;
                }
                Ok(None) => last_error.clear(),
                Err(cause) => {
                    self.resign().await;
                    let error = format!("{cause:#}");
                    if error != last_error {
                        tracing::warn!("cannot stand for election: {error}");
                        last_error = error;
                    }
                    let failure = cause.downcast_ref::<Failure>();
                    if failure.is_some_and(|failure| failure.cause.is_final()) {
                        delay = REFUSAL_BACKOFF;
                    }
                }
            }
            sleep(delay).await;
        }
    }

    /// Reads the `leader` key, through a quorum of etcd's members.
    pub(super) async fn read_leader(&self) -> Result<TxnResponse, Failure> {
        let read = transaction(&[], &[get(&self.key("leader"))], &[]);
        self.gateway.transact(&read, Timeouts::SHORT).await
    }

    /// Stands for election if there is no leader. Returns the stored state if this manager wins.
    async fn try_to_lead(&self) -> Result<Option<StoredState>> {
        let leader = self.read_leader().await?.values(0)?.pop();
        self.leader_url.lock().clone_from(&leader);
        if leader.is_some() {
            return Ok(None);
        }
        let Some(term) = self.create_leader_key().await? else {
            return Ok(None);
        };
        *self.term.lock() = Some(term);
        // Loading a long purge log can take longer than the lease lasts.
        tokio::select! {
            stored = self.load() => stored.map(Some),
            cause = self.hold_leadership() => Err(cause),
        }
    }

    /// Returns `None` if another manager created the key first.
    async fn create_leader_key(&self) -> Result<Option<Term>> {
        let ends = Instant::now() + LEASE_TTL;
        let request = json!({"TTL": LEASE_TTL.as_secs()});
        let granted = self
            .gateway
            .call("lease/grant", &request, Timeouts::SHORT)
            .await?;
        let lease = number(&granted["ID"]);
        let key = self.key("leader");
        let create = transaction(
            &[created_at(&key, 0)],
            &[put(&key, &self.url, lease)],
            &[get(&key)],
        );
        let response = self.gateway.transact(&create, Timeouts::SHORT).await?;
        let revision = match response.key_info(0) {
            _ if response.succeeded() => response.revision(),
            // Another copy of this request created the key.
            Some(existing) if existing.lease == lease => existing.create_revision,
            _ => return Ok(None),
        };
        Ok(Some(Term {
            lease,
            revision,
            version: 1,
            ends,
        }))
    }

    /// Renews the lease until the term ends, and returns why it ended.
    pub async fn hold_leadership(&self) -> anyhow::Error {
        let mut last_failure = None;
        while let Some(term) = self.live_term() {
            let began = Instant::now();
            match timeout_at(term.ends, self.renew(term)).await {
                Ok(Ok(true)) => {
                    self.update_term(term, |term| term.ends = began + LEASE_TTL);
                    last_failure = None;
                }
                Ok(Ok(false)) => return anyhow!("etcd has ended the lease"),
                Ok(Err(failure)) => last_failure = Some(failure),
                Err(_) => break,
            }
            sleep_until(began + RENEWAL_INTERVAL).await;
        }
        match last_failure {
            Some(failure) => anyhow::Error::new(failure).context("the lease has run out"),
            None => anyhow!("the lease has run out"),
        }
    }

    /// Renews the lease once. Tells whether etcd still has this manager as the leader.
    async fn renew(&self, term: Term) -> Result<bool, Failure> {
        let request = json!({"ID": term.lease.to_string()});
        let renewed = self
            .gateway
            .call("lease/keepalive", &request, Timeouts::SHORT)
            .await?;
        // An operator can delete the key while the lease lives, so the key is checked too. Without
        // the read, a member that lags or is cut off would decide the condition from its own copy.
        let key = self.key("leader");
        let check = transaction(&[created_at(&key, term.revision)], &[get(&key)], &[]);
        let kept = self.gateway.transact(&check, Timeouts::SHORT).await?;
        Ok(number(&renewed["result"]["TTL"]) > 0 && kept.succeeded())
    }

    pub async fn resign(&self) {
        let Some(term) = self.term.lock().take() else {
            return;
        };
        let request = json!({"ID": term.lease.to_string()});
        let revoked = self.gateway.call("lease/revoke", &request, Timeouts::SHORT);
        if let Err(failure) = revoked.await {
            let cause = anyhow::Error::new(failure);
            tracing::debug!("the lease is left to expire: {cause:#}");
        }
    }
}
