//! The ledger of a lone manager: two journals in its state folder, or nothing.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{FORMAT, Stored};
use crate::http_cache::{Cursor, MAX_RULES, PurgeLog, Rule};
use crate::overlay::Epoch;
use crate::overlay::placement::BudgetState;
use crate::store::{DataDir, Journal};

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    Start(Cursor),
    Epoch(Epoch),
    Purge(Rule),
}

pub struct Local {
    found: Mutex<Vec<Entry>>,
    stored: Option<(Shared<Entry>, DataDir)>,
    /// Its one entry is replaced in each slot.
    books: Option<(Shared<BudgetState>, BudgetState)>,
}

type Shared<E> = Arc<Mutex<Journal<E>>>;

/// `loss` says what starting without the file would mean.
fn open_journal<E: Serialize + DeserializeOwned>(
    file: &Path,
    loss: &str,
) -> Result<(Journal<E>, Vec<E>)> {
    let (journal, entries) = Journal::open(file.to_owned())
        .with_context(|| format!("cannot read {}", file.display()))?;
    let damaged = || {
        format!(
            "{} is damaged; move it away to start without it ({loss})",
            file.display()
        )
    };
    Ok((journal, entries.with_context(damaged)?))
}

async fn write<E: 'static>(
    journal: Option<&Shared<E>>,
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
                "without --state, a restart forgets purges that absent nodes have yet to hear of"
            );
            return Ok(Self {
                found: vec![start].into(),
                stored: None,
                books: None,
            });
        };
        let folder = DataDir::open(path, "manager", FORMAT)?;
        let file = folder.file("ledger");
        let (mut journal, mut entries) =
            open_journal(&file, "nodes that are away will empty their caches")?;
        let (books, mut found) = open_journal(
            &folder.file("books"),
            "what the budget was overdrawn by is forgotten",
        )?;
        let books = Some((Arc::new(books.into()), found.pop().unwrap_or_default()));
        if entries.is_empty() {
            entries.push(start);
            journal
                .rewrite(&entries)
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        Ok(Self {
            found: entries.into(),
            stored: Some((Arc::new(journal.into()), folder)),
            books,
        })
    }

    /// Called once, since a lone manager never stops leading.
    pub fn read(&self) -> Stored {
        let (mut epoch, mut log) = (
            Epoch::default(),
            PurgeLog::at(Cursor::initial(rand::random())),
        );
        for entry in std::mem::take(&mut *self.found.lock()) {
            match entry {
                Entry::Start(cursor) => log = PurgeLog::at(cursor),
                Entry::Epoch(stored) => epoch = stored,
                Entry::Purge(rule) => log.push(rule),
            }
        }
        (
            epoch,
            log,
            self.books
                .as_ref()
                .map(|(_, found)| *found)
                .unwrap_or_default(),
        )
    }

    /// A disk that fails must not freeze the tree, and the nodes' own epochs make up for a lost one.
    pub async fn save_epoch(&self, epoch: Epoch) {
        if let Err(cause) = write(self.state_store(), move |journal| {
            journal.append(&[Entry::Epoch(epoch)])
        })
        .await
        {
            tracing::error!("cannot store the epoch: {cause}");
        }
    }

    pub async fn save_purge(&self, rule: Rule, log: &Mutex<PurgeLog>, epoch: Epoch) -> Result<()> {
        if self
            .state_store()
            .is_none_or(|journal| journal.lock().entries() < 2 * MAX_RULES)
        {
            return Ok(write(self.state_store(), move |journal| {
                journal.append(&[Entry::Purge(rule)])
            })
            .await?);
        }
        let entries: Vec<_> = {
            let log = log.lock();
            [Entry::Start(log.start()), Entry::Epoch(epoch)]
                .into_iter()
                .chain(log.rules().chain([rule]).map(Entry::Purge))
                .collect()
        };
        Ok(write(self.state_store(), move |journal| journal.rewrite(&entries)).await?)
    }

    /// A disk that fails must not stop the slots; the books in memory stay right.
    pub async fn save_books(&self, books: BudgetState) {
        let journal = self.books.as_ref().map(|(journal, _)| journal);
        if let Err(cause) = write(journal, move |journal| journal.rewrite(&[books])).await {
            tracing::error!("cannot store the budget's books: {cause}");
        }
    }

    fn state_store(&self) -> Option<&Shared<Entry>> {
        self.stored.as_ref().map(|(journal, _)| journal)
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
