//! The ledger of several managers. The leader is whoever made the `leader` key, which lives on a
//! lease. Every write is conditional on that key, so a deposed leader can store nothing.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::sleep;

use super::gateway::{Gateway, Outcome, delete, get, list, number, put};
use super::{FORMAT, Stored};
use crate::config::ManagerSettings;
use crate::http_cache::{Cursor, MAX_RULES, PurgeLog, Rule};
use crate::overlay::Epoch;
use crate::overlay::placement::BudgetState;
use crate::wire::http_client;

const LEASE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(1);
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Etcd {
    gateway: Gateway,
    prefix: String,
    url: String,
    term: Mutex<Option<Term>>,
    leader: Mutex<Option<String>>,
}

#[derive(Clone, Copy)]
struct Term {
    lease: i64,
    /// At which the `leader` key was created.
    revision: i64,
    /// Counted from before the last renewal was sent, so it comes before etcd ends the lease.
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
            leader: Mutex::new(None),
        })
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.prefix)
    }

    fn purge_key(&self, sequence: u64) -> String {
        self.key(&format!("purges/{sequence:020}"))
    }

    pub fn leads(&self) -> bool {
        self.term
            .lock()
            .is_some_and(|term| Instant::now() < term.ends)
    }

    pub fn leader(&self) -> Option<String> {
        self.leader
            .lock()
            .clone()
            .filter(|leader| *leader != self.url)
    }

    pub async fn campaign(&self) -> Stored {
        let mut trouble = String::new();
        loop {
            match self.try_to_lead().await {
                Ok(Some(stored)) => {
                    tracing::info!("this manager leads");
                    return stored;
                }
                Ok(None) => trouble.clear(),
                Err(cause) => {
                    self.resign().await;
                    if std::mem::replace(&mut trouble, format!("{cause:#}")) != trouble {
                        tracing::warn!("cannot stand for election: {trouble}");
                    }
                }
            }
            sleep(POLL).await;
        }
    }

    async fn try_to_lead(&self) -> Result<Option<Stored>> {
        let key = self.key("leader");
        let leader = self
            .gateway
            .transact((&key, 0), &[get(&key)], &[get(&key)], TIMEOUT)
            .await?
            .values(0)?
            .pop();
        self.leader.lock().clone_from(&leader);
        if leader.is_some() {
            return Ok(None);
        }
        let ends = Instant::now() + LEASE;
        let lease = number(
            &self
                .gateway
                .call("lease/grant", json!({"TTL": LEASE.as_secs()}), TIMEOUT)
                .await?["ID"],
        );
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

    async fn read(&self) -> Result<Stored> {
        let reads = [
            get(&self.key("format")),
            get(&self.key("epoch")),
            get(&self.key("origin")),
            list(&self.key("purges")),
            get(&self.key("books")),
        ];
        let stored = self.guarded(&reads).await?;
        let Some(format) = stored.values(0)?.pop() else {
            let origin = Cursor::initial(rand::random());
            let first = [
                ("format", FORMAT.to_string()),
                ("origin", json!(origin).to_string()),
            ];
            self.guarded(&first.map(|(name, value)| put(&self.key(name), &value, 0)))
                .await?;
            return Ok((
                Epoch::default(),
                PurgeLog::at(origin),
                BudgetState::default(),
            ));
        };
        ensure!(
            format == FORMAT.to_string(),
            "the keys under {} are of format {format:?}; this spancast reads {FORMAT}",
            self.prefix
        );
        let damaged = || format!("the keys under {} are damaged", self.prefix);
        let epoch = Epoch(
            stored
                .values(1)?
                .pop()
                .map_or(Ok(0), |text| text.parse())
                .with_context(damaged)?,
        );
        let mut log =
            PurgeLog::at(serde_json::from_str(&stored.values(2)?.concat()).with_context(damaged)?);
        for entry in stored.values(3)? {
            let (after, rule): (Cursor, Rule) =
                serde_json::from_str(&entry).with_context(damaged)?;
            if after != log.end() {
                log = PurgeLog::at(after);
            }
            log.push(rule);
        }
        let books = stored
            .values(4)?
            .pop()
            .map(|text| serde_json::from_str(&text))
            .transpose()
            .with_context(damaged)?;
        Ok((epoch, log, books.unwrap_or_default()))
    }

    pub async fn hold(&self) -> anyhow::Error {
        let mut cause = anyhow!("the lease has run out");
        loop {
            let Some(term) = self.term.lock().filter(|term| Instant::now() < term.ends) else {
                return cause;
            };
            let ends = Instant::now() + LEASE;
            let renewal = async {
                let renewed = self
                    .gateway
                    .call(
                        "lease/keepalive",
                        json!({"ID": term.lease.to_string()}),
                        TIMEOUT,
                    )
                    .await?;
                // The key can also go without its lease, by an operator's hand.
                let kept = self
                    .gateway
                    .transact((&self.key("leader"), term.revision), &[], &[], TIMEOUT)
                    .await?;
                anyhow::Ok(number(&renewed["result"]["TTL"]) > 0 && kept.succeeded())
            };
            match renewal.await {
                Ok(true) => self
                    .term
                    .lock()
                    .iter_mut()
                    .filter(|term| Instant::now() < term.ends)
                    .for_each(|term| term.ends = ends),
                Ok(false) => return anyhow!("etcd has ended the lease"),
                Err(failure) => cause = failure,
            }
            sleep(2 * POLL).await;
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

    /// A write that fails may yet land, so it ends the term. The next one reads what is there.
    async fn guarded(&self, operations: &[Value]) -> Result<Outcome> {
        let term = self
            .term
            .lock()
            .filter(|term| Instant::now() < term.ends)
            .context("this manager no longer leads")?;
        let outcome = self
            .gateway
            .transact(
                (&self.key("leader"), term.revision),
                operations,
                &[],
                WRITE_TIMEOUT,
            )
            .await;
        let outcome = outcome.and_then(|outcome| {
            outcome
                .succeeded()
                .then_some(outcome)
                .context("another manager leads")
        });
        if outcome.is_err() {
            self.term
                .lock()
                .iter_mut()
                .for_each(|term| term.ends = Instant::now());
        }
        outcome
    }

    pub async fn save_epoch(&self, epoch: Epoch) -> Result<()> {
        self.guarded(&[put(&self.key("epoch"), &epoch.0.to_string(), 0)])
            .await
            .map(drop)
    }

    pub async fn save_books(&self, books: BudgetState) -> Result<()> {
        self.guarded(&[put(&self.key("books"), &json!(books).to_string(), 0)])
            .await
            .map(drop)
    }

    pub async fn save_purge(&self, rule: Rule, after: Cursor) -> Result<()> {
        let mut writes = vec![put(
            &self.purge_key(after.sequence),
            &json!([after, rule]).to_string(),
            0,
        )];
        writes.extend(
            after
                .sequence
                .checked_sub(MAX_RULES as u64)
                .map(|oldest| delete(&self.purge_key(oldest))),
        );
        self.guarded(&writes).await.map(drop)
    }
}
