//! The keys that hold the epoch, the purge log, the roster and the budget state.

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::Etcd;
use super::txn::{delete, get, list, put};
use crate::http_cache::cluster_purge::KnownNode;
use crate::http_cache::{Cursor, MAX_RULES, PurgeLog, Rule};
use crate::manager::state_store::stored::{FORMAT, StoredState};
use crate::overlay::Epoch;
use crate::overlay::placement::BudgetState;

/// The most purges in one response, which is then about 700 kB.
const PAGE_SIZE: usize = 2048;

impl Etcd {
    fn purge_key(&self, sequence: u64) -> String {
        self.key(&format!("purges/{sequence:020}"))
    }

    fn damaged(&self) -> String {
        format!("the keys under {} are damaged", self.prefix)
    }

    /// Reads the stored state, and initialises it if the cluster is new.
    pub(super) async fn load(&self) -> Result<StoredState> {
        // `origin` is the purge log's initial cursor; it has nothing to do with origin servers.
        let reads =
            ["format", "epoch", "origin", "books", "nodes"].map(|name| get(&self.key(name)));
        let stored = self.read_as_leader(&reads).await?;
        let Some(format) = stored.values(0)?.pop() else {
            return self.initialise().await;
        };
        ensure!(
            format == FORMAT.to_string(),
            "the keys under {} are of format {format:?}; this spancast reads {FORMAT}",
            self.prefix
        );
        let damaged = || self.damaged();
        let epoch = match stored.values(1)?.pop() {
            Some(text) => Epoch(text.parse().with_context(damaged)?),
            None => Epoch(0),
        };
        let initial = serde_json::from_str(&stored.values(2)?.concat()).with_context(damaged)?;
        let budget = match stored.values(3)?.pop() {
            Some(text) => serde_json::from_str(&text).with_context(damaged)?,
            None => BudgetState::default(),
        };
        let roster = match stored.values(4)?.pop() {
            Some(text) => serde_json::from_str(&text).with_context(damaged)?,
            None => Vec::new(),
        };
        let log = self.load_purges(initial).await?;
        Ok(StoredState {
            epoch,
            log,
            budget,
            roster,
        })
    }

    async fn initialise(&self) -> Result<StoredState> {
        let initial = Cursor::initial(rand::random());
        let writes = vec![
            put(&self.key("format"), &FORMAT.to_string(), 0),
            put(&self.key("origin"), &json!(initial).to_string(), 0),
        ];
        self.write_as_leader(writes).await?;
        Ok(StoredState {
            epoch: Epoch::default(),
            log: PurgeLog::at(initial),
            budget: BudgetState::default(),
            roster: Vec::new(),
        })
    }

    /// Reads the purge log a page at a time.
    ///
    /// Every page shows the log as it was at the revision of the election: only the leader can write
    /// it, and each read is conditional on this manager being the leader. The reads do not name that
    /// revision, because a compaction by any client of etcd would then make them fail.
    async fn load_purges(&self, initial: Cursor) -> Result<PurgeLog> {
        let prefix = self.key("purges");
        let mut log = PurgeLog::at(initial);
        let mut last_key = None;
        loop {
            let read = list(&prefix, last_key.as_deref(), PAGE_SIZE);
            let page = self.read_as_leader(&[read]).await?;
            for entry in page.values(0)? {
                let (after, rule): (Cursor, Rule) =
                    serde_json::from_str(&entry).with_context(|| self.damaged())?;
                if after != log.end() {
                    log = PurgeLog::at(after);
                }
                log.push(rule);
            }
            last_key = page.continues_after(0)?;
            if last_key.is_none() {
                return Ok(log);
            }
        }
    }

    pub async fn save_epoch(&self, epoch: Epoch) -> Result<()> {
        let write = put(&self.key("epoch"), &epoch.0.to_string(), 0);
        self.write_as_leader(vec![write]).await
    }

    pub async fn save_budget(&self, budget: BudgetState) -> Result<()> {
        let write = put(&self.key("books"), &json!(budget).to_string(), 0);
        self.write_as_leader(vec![write]).await
    }

    pub async fn save_roster(&self, nodes: &[KnownNode]) -> Result<()> {
        let write = put(&self.key("nodes"), &json!(nodes).to_string(), 0);
        self.write_as_leader(vec![write]).await
    }

    /// Stores the purge that follows `after`, and deletes the one that falls out of the log.
    pub async fn save_purge(&self, rule: Rule, after: Cursor) -> Result<()> {
        let entry = json!([after, rule]).to_string();
        let mut writes = vec![put(&self.purge_key(after.sequence), &entry, 0)];
        if let Some(oldest) = after.sequence.checked_sub(MAX_RULES as u64) {
            writes.push(delete(&self.purge_key(oldest)));
        }
        self.write_as_leader(writes).await
    }
}
