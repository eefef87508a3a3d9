//! The state store for a single manager: three journals in the `--state` directory. Without that
//! directory, nothing is stored.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::stored::{FORMAT, StoredState};
use crate::http_cache::cluster_purge::KnownNode;
use crate::http_cache::{Cursor, MAX_RULES, PurgeLog, Rule};
use crate::overlay::Epoch;
use crate::overlay::placement::BudgetState;
use crate::store::{Contents, DataDir, Journal};

/// An entry in the journal of epochs and purges.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    /// The position at which the purge log begins.
    Start(Cursor),
    Epoch(Epoch),
    Purge(Rule),
}

/// A state store in a local directory.
pub struct Local {
    /// The entries that were read at start-up, until `read` takes them.
    initial_entries: Mutex<Vec<Entry>>,
    initial_budget: BudgetState,
    initial_roster: Vec<KnownNode>,
    /// The journal of epochs and purges, in the file `ledger`.
    journal: Option<SharedJournal<Entry>>,
    /// The file `books`, whose one entry is replaced in each slot.
    budget_journal: Option<SharedJournal<BudgetState>>,
    /// The file `nodes`, which is rewritten when the roster changes.
    roster_journal: Option<SharedJournal<KnownNode>>,
    /// Keeps the directory locked.
    _dir: Option<DataDir>,
}

/// A journal that can be handed to a blocking thread.
type SharedJournal<E> = Arc<Mutex<Journal<E>>>;

/// Opens a journal. `consequence` tells the operator what starting without a damaged file would
/// mean.
fn open_journal<E: Serialize + DeserializeOwned>(
    file: &Path,
    consequence: &str,
) -> Result<(Journal<E>, Vec<E>)> {
    let (journal, entries) = Journal::open(file.to_owned())
        .with_context(|| format!("cannot read {}", file.display()))?;
    let damaged = || {
        format!(
            "{} is damaged; move it away to start without it ({consequence})",
            file.display()
        )
    };
    Ok((journal, entries.with_context(damaged)?))
}

/// Runs a write on a blocking thread, or does nothing if there is no journal.
async fn write<E: 'static>(
    journal: Option<&SharedJournal<E>>,
    write: impl FnOnce(&mut Journal<E>) -> io::Result<()> + Send + 'static,
) -> io::Result<()> {
    let Some(journal) = journal.cloned() else {
        return Ok(());
    };
    tokio::task::spawn_blocking(move || write(&mut journal.lock())).await?
}

impl Local {
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let start = Entry::Start(Cursor::initial(rand::random()));
        let Some(path) = path else {
            tracing::info!(
                "without --state, a restart forgets the absent nodes and the purges that they have yet to receive"
            );
            return Ok(Self {
                initial_entries: Mutex::new(vec![start]),
                initial_budget: BudgetState::default(),
                journal: None,
                budget_journal: None,
                initial_roster: Vec::new(),
                roster_journal: None,
                _dir: None,
            });
        };
        let dir = DataDir::open(
            path,
            &Contents {
                kind: "manager",
                format: FORMAT,
                names: &[],
            },
        )?;
        let file = dir.file("ledger");
        let (mut journal, mut entries) =
            open_journal(&file, "nodes that are away will empty their caches")?;
        let (budget_journal, mut budgets) = open_journal(
            &dir.file("books"),
            "any overspending of the budget is forgotten",
        )?;
        let (roster_journal, initial_roster) = open_journal(
            &dir.file("nodes"),
            "purges will overlook nodes that are cut off",
        )?;
        if entries.is_empty() {
            entries.push(start);
            journal
                .rewrite(&entries)
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        Ok(Self {
            initial_entries: Mutex::new(entries),
            initial_budget: budgets.pop().unwrap_or_default(),
            journal: Some(Arc::new(Mutex::new(journal))),
            budget_journal: Some(Arc::new(Mutex::new(budget_journal))),
            initial_roster,
            roster_journal: Some(Arc::new(Mutex::new(roster_journal))),
            _dir: Some(dir),
        })
    }

    /// Returns the state that was read at start-up. It is called only once, because a single
    /// manager never stops being the leader.
    pub fn read(&self) -> StoredState {
        let mut epoch = Epoch::default();
        let mut log = PurgeLog::at(Cursor::initial(rand::random()));
        for entry in std::mem::take(&mut *self.initial_entries.lock()) {
            match entry {
                Entry::Start(cursor) => log = PurgeLog::at(cursor),
                Entry::Epoch(stored) => epoch = stored,
                Entry::Purge(rule) => log.push(rule),
            }
        }
        StoredState {
            epoch,
            log,
            budget: self.initial_budget,
            roster: self.initial_roster.clone(),
        }
    }

    /// Stores the epoch. A failure is only logged: a failing disk must not freeze the tree, and a
    /// lost epoch is recovered from the nodes' heartbeats.
    pub async fn save_epoch(&self, epoch: Epoch) {
        let written = write(self.journal.as_ref(), move |journal| {
            journal.append(&[Entry::Epoch(epoch)])
        });
        if let Err(cause) = written.await {
            tracing::error!("cannot store the epoch: {cause}");
        }
    }

    /// Appends a purge, or compacts the journal if it has grown to twice the log's maximum length.
    pub async fn save_purge(&self, rule: Rule, log: &Mutex<PurgeLog>, epoch: Epoch) -> Result<()> {
        let journal = self.journal.as_ref();
        let needs_compaction =
            journal.is_some_and(|journal| journal.lock().entries() >= 2 * MAX_RULES);
        if !needs_compaction {
            write(journal, move |journal| {
                journal.append(&[Entry::Purge(rule)])
            })
            .await?;
            return Ok(());
        }
        let entries = {
            let log = log.lock();
            let mut entries = vec![Entry::Start(log.start()), Entry::Epoch(epoch)];
            entries.extend(log.rules().map(Entry::Purge));
            entries.push(Entry::Purge(rule));
            entries
        };
        write(journal, move |journal| journal.rewrite(&entries)).await?;
        Ok(())
    }

    /// Stores the roster. A failure is only logged: a failing disk must not keep nodes out of the cluster.
    pub async fn save_roster(&self, nodes: Vec<KnownNode>) {
        let journal = self.roster_journal.as_ref();
        if let Err(cause) = write(journal, move |journal| journal.rewrite(&nodes)).await {
            tracing::error!("cannot store the list of nodes: {cause}");
        }
    }

    /// Stores the budget state. A failure is only logged: a failing disk must not stop the slots,
    /// and the state in memory stays correct.
    pub async fn save_budget(&self, budget: BudgetState) {
        let journal = self.budget_journal.as_ref();
        if let Err(cause) = write(journal, move |journal| journal.rewrite(&[budget])).await {
            tracing::error!("cannot store the budget state: {cause}");
        }
    }
}

#[cfg(test)]
mod golden {
    use crate::http_cache::golden::expect_journal_round_trip;

    #[test]
    fn the_state_folder_is_read_and_written_as_released() {
        expect_journal_round_trip::<super::Entry>(include_str!(
            "../../../tests/golden/v1/state/ledger"
        ));
        expect_journal_round_trip::<super::BudgetState>(include_str!(
            "../../../tests/golden/v1/state/books"
        ));
    }
}
