//! The state store for several managers. The leader is the manager that created the `leader` key,
//! which is attached to an etcd lease. Every write is conditional on that key, so a deposed leader
//! can store nothing.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::gateway::{Gateway, TxnResponse, delete, get, list, number, put};
use super::stored::{FORMAT, StoredState};
use crate::config::ManagerSettings;
use crate::http_cache::{Cursor, MAX_RULES, PurgeLog, Rule};
use crate::overlay::Epoch;
use crate::overlay::placement::BudgetState;
use crate::wire::http_client;

const LEASE_TTL: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(1);
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// A state store in etcd.
pub struct Etcd {
    gateway: Gateway,
    prefix: String,
    /// This manager's URL, which is the value of the `leader` key while it leads.
    url: String,
    term: Mutex<Option<Term>>,
    /// The value of the `leader` key when it was last polled.
    leader_url: Mutex<Option<String>>,
}

/// One period of this manager's leadership.
#[derive(Clone, Copy)]
struct Term {
    lease: i64,
    /// The etcd revision at which the `leader` key was created.
    revision: i64,
    /// When this manager must stop acting as the leader. It is counted from before the last renewal
    /// was sent, so it comes before etcd expires the lease.
    ends: Instant,
}

impl Etcd {
    pub fn new(settings: &ManagerSettings, url: String) -> Result<Self> {
        let gateway = Gateway::new(
            http_client(settings.security.cluster_ca.as_deref())?.build()?,
            settings.etcd.clone(),
        );
        let prefix = settings.etcd_prefix.trim_end_matches('/').to_owned();
        Ok(Self {
            gateway,
            prefix,
            url,
            term: Mutex::new(None),
            leader_url: Mutex::new(None),
        })
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix)
    }

    fn purge_key(&self, sequence: u64) -> String {
        self.key(&format!("purges/{sequence:020}"))
    }

    /// The current term, unless it has expired.
    fn live_term(&self) -> Option<Term> {
        self.term.lock().filter(|term| Instant::now() < term.ends)
    }

    pub fn is_leader(&self) -> bool {
        self.live_term().is_some()
    }

    pub fn leader_url(&self) -> Option<String> {
        self.leader_url
            .lock()
            .clone()
            .filter(|leader| *leader != self.url)
    }

    pub async fn campaign(&self) -> StoredState {
        let mut last_error = String::new();
        loop {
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
                }
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Stands for election if there is no leader. Returns the stored state if this manager wins.
    async fn try_to_lead(&self) -> Result<Option<StoredState>> {
        let key = self.key("leader");
        let leader = self
            .gateway
            .transact((&key, 0), &[get(&key)], &[get(&key)], TIMEOUT)
            .await?
            .values(0)?
            .pop();
        self.leader_url.lock().clone_from(&leader);
        if leader.is_some() {
            return Ok(None);
        }
        let ends = Instant::now() + LEASE_TTL;
        let request = json!({"TTL": LEASE_TTL.as_secs()});
        let granted = self.gateway.call("lease/grant", request, TIMEOUT).await?;
        let lease = number(&granted["ID"]);
        let election = self
            .gateway
            .transact((&key, 0), &[put(&key, &self.url, lease)], &[], TIMEOUT)
            .await?;
        if !election.succeeded() {
            return Ok(None);
        }
        *self.term.lock() = Some(Term {
            lease,
            revision: election.revision(),
            ends,
        });
        self.read().await.map(Some)
    }

    /// Reads the stored state, and initialises it if the cluster is new.
    async fn read(&self) -> Result<StoredState> {
        let reads = [
            get(&self.key("format")),
            get(&self.key("epoch")),
            // The purge log's initial cursor; it has nothing to do with origin servers.
            get(&self.key("origin")),
            list(&self.key("purges")),
            get(&self.key("books")),
        ];
        let stored = self.transact_as_leader(&reads).await?;
        let Some(format) = stored.values(0)?.pop() else {
            let initial = Cursor::initial(rand::random());
            let first = [
                ("format", FORMAT.to_string()),
                ("origin", json!(initial).to_string()),
            ];
            self.transact_as_leader(&first.map(|(name, value)| put(&self.key(name), &value, 0)))
                .await?;
            return Ok(StoredState {
                epoch: Epoch::default(),
                log: PurgeLog::at(initial),
                budget: BudgetState::default(),
            });
        };
        ensure!(
            format == FORMAT.to_string(),
            "the keys under {} are of format {format:?}; this spancast reads {FORMAT}",
            self.prefix
        );
        let damaged = || format!("the keys under {} are damaged", self.prefix);
        let epoch = match stored.values(1)?.pop() {
            Some(text) => Epoch(text.parse().with_context(damaged)?),
            None => Epoch(0),
        };
        let initial = serde_json::from_str(&stored.values(2)?.concat()).with_context(damaged)?;
        let mut log = PurgeLog::at(initial);
        for entry in stored.values(3)? {
            let (after, rule): (Cursor, Rule) =
                serde_json::from_str(&entry).with_context(damaged)?;
            if after != log.end() {
                log = PurgeLog::at(after);
            }
            log.push(rule);
        }
        let budget = match stored.values(4)?.pop() {
            Some(text) => serde_json::from_str(&text).with_context(damaged)?,
            None => BudgetState::default(),
        };
        Ok(StoredState { epoch, log, budget })
    }

    pub async fn hold_leadership(&self) -> anyhow::Error {
        let mut cause = anyhow!("the lease has run out");
        loop {
            let Some(term) = self.live_term() else {
                return cause;
            };
            let ends = Instant::now() + LEASE_TTL;
            let renewal = async {
                let renewed = self
                    .gateway
                    .call(
                        "lease/keepalive",
                        json!({"ID": term.lease.to_string()}),
                        TIMEOUT,
                    )
                    .await?;
                // An operator can delete the key while the lease lives, so the key is checked too.
                let kept = self
                    .gateway
                    .transact((&self.key("leader"), term.revision), &[], &[], TIMEOUT)
                    .await?;
                anyhow::Ok(number(&renewed["result"]["TTL"]) > 0 && kept.succeeded())
            };
            match renewal.await {
                Ok(true) => {
                    // A term that has expired meanwhile stays expired.
                    if let Some(term) = &mut *self.term.lock()
                        && Instant::now() < term.ends
                    {
                        term.ends = ends;
                    }
                }
                Ok(false) => return anyhow!("etcd has ended the lease"),
                Err(failure) => cause = failure,
            }
            sleep(2 * POLL_INTERVAL).await;
        }
    }

    pub async fn resign(&self) {
        let term = self.term.lock().take();
        if let Some(Term { lease, .. }) = term {
            let _ = self
                .gateway
                .call("lease/revoke", json!({"ID": lease.to_string()}), TIMEOUT)
                .await;
        }
    }

    /// Runs operations on condition that this manager is still the leader. A failure ends the term,
    /// because a write that timed out may still be applied; the next leader reads what is there.
    async fn transact_as_leader(&self, operations: &[Value]) -> Result<TxnResponse> {
        let term = self.live_term().context("this manager no longer leads")?;
        let key = self.key("leader");
        let result = self
            .gateway
            .transact((&key, term.revision), operations, &[], WRITE_TIMEOUT)
            .await;
        let cause = match result {
            Ok(response) if response.succeeded() => return Ok(response),
            Ok(_) => anyhow!("another manager leads"),
            Err(cause) => cause,
        };
        if let Some(term) = &mut *self.term.lock() {
            term.ends = Instant::now();
        }
        Err(cause)
    }

    pub async fn save_epoch(&self, epoch: Epoch) -> Result<()> {
        let write = put(&self.key("epoch"), &epoch.0.to_string(), 0);
        self.transact_as_leader(&[write]).await?;
        Ok(())
    }

    pub async fn save_budget(&self, budget: BudgetState) -> Result<()> {
        let write = put(&self.key("books"), &json!(budget).to_string(), 0);
        self.transact_as_leader(&[write]).await?;
        Ok(())
    }

    /// Stores the purge that follows `after`, and deletes the one that falls out of the log.
    pub async fn save_purge(&self, rule: Rule, after: Cursor) -> Result<()> {
        let entry = json!([after, rule]).to_string();
        let mut writes = vec![put(&self.purge_key(after.sequence), &entry, 0)];
        if let Some(oldest) = after.sequence.checked_sub(MAX_RULES as u64) {
            writes.push(delete(&self.purge_key(oldest)));
        }
        self.transact_as_leader(&writes).await?;
        Ok(())
    }
}
