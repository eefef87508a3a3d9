//! Reads and writes that succeed only while this manager leads, and that are safe to send again.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::gateway::Timeouts;
use super::txn::{TxnResponse, created_at, get, has_version, put, transaction};
use super::{Etcd, Term};

const RETRY_DELAY: Duration = Duration::from_millis(100);
/// A leader that can renew its lease, but gets no response to a transaction for this long, makes
/// way for another.
const RETRY_LIMIT: Duration = Duration::from_secs(15);
const NOT_LEADING: &str = "this manager no longer leads";
const DEPOSED: &str = "another manager leads";

impl Etcd {
    pub(super) async fn read_as_leader(&self, reads: &[Value]) -> Result<TxnResponse> {
        let term = self.live_term().context(NOT_LEADING)?;
        let leads = created_at(&self.key("leader"), term.revision);
        let txn = transaction(&[leads], reads, &[]);
        let response = self.retry(term, &txn, Timeouts::LONG).await?;
        ensure!(response.succeeded(), DEPOSED);
        Ok(response)
    }

    /// Applies `writes` exactly once. A failure ends the term, because the writes may still be
    /// applied; the next leader reads what is there.
    pub(super) async fn write_as_leader(&self, writes: Vec<Value>) -> Result<()> {
        let term = self.live_term().context(NOT_LEADING)?;
        let _guard = self.write_lock.lock().await;
        let result = self.write_next_version(term, writes).await;
        if result.is_err() {
            self.update_term(term, |term| term.ends = Instant::now());
        }
        result
    }

    /// Each write also rewrites the `leader` key, and is conditional on that key's version. So only
    /// one copy of the request can be applied, and a late copy cannot undo a newer write.
    async fn write_next_version(&self, term: Term, mut writes: Vec<Value>) -> Result<()> {
        let version = self.current(term).context(NOT_LEADING)?.version;
        // The version is used up before sending. If this write is cancelled and applied all the
        // same, the next one cannot mistake it for a copy of itself.
        self.update_term(term, |term| term.version += 1);
        let key = self.key("leader");
        let conditions = [created_at(&key, term.revision), has_version(&key, version)];
        writes.push(put(&key, &self.url, term.lease));
        let txn = transaction(&conditions, &writes, &[get(&key)]);
        let response = self.retry(term, &txn, Timeouts::SHORT).await?;
        if response.succeeded() {
            return Ok(());
        }
        let has_copy_succeeded = response.key_info(0).is_some_and(|leader| {
            leader.lease == term.lease
                && leader.create_revision == term.revision
                && leader.version == version + 1
        });
        ensure!(has_copy_succeeded, DEPOSED);
        Ok(())
    }

    /// The present state of `term`; `None` once it has ended.
    fn current(&self, term: Term) -> Option<Term> {
        self.live_term().filter(|live| live.lease == term.lease)
    }

    /// Sends a transaction until etcd runs it or refuses it, or the term ends.
    async fn retry(&self, term: Term, txn: &Value, timeouts: Timeouts) -> Result<TxnResponse> {
        let deadline = Instant::now() + RETRY_LIMIT;
        loop {
            let failure = match self.gateway.transact(txn, timeouts).await {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            let has_ended = self.current(term).is_none();
            if failure.cause.is_final() || has_ended || Instant::now() >= deadline {
                return Err(failure.into());
            }
            sleep(RETRY_DELAY).await;
        }
    }
}
