//! The ledger of a lone manager: a journal in its state folder, or nothing.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::FORMAT;
use crate::overlay::Epoch;
use crate::semantics::{Cursor, MAX_RULES, PurgeLog, Rule};
use crate::store::{Folder, Journal};

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    Start(Cursor),
    Epoch(Epoch),
    Purge(Rule),
}

pub struct Local {
    found: Mutex<Vec<Entry>>,
    stored: Option<(Arc<Mutex<Journal<Entry>>>, Folder)>,
}

impl Local {
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let start = Entry::Start(Cursor::origin(rand::random()));
        let Some(path) = path else {
            tracing::info!("without --state, a restart forgets purges that absent nodes have yet to hear of");
            return Ok(Self { found: vec![start].into(), stored: None });
        };
        let folder = Folder::open(path, "manager", FORMAT)?;
        let file = folder.file("ledger");
        let (mut journal, entries) =
            Journal::open(file.clone()).with_context(|| format!("cannot read {}", file.display()))?;
        let mut entries = entries.with_context(|| {
            format!(
                "{} is damaged; move it away to start without it (nodes that are away will empty their caches)",
                file.display()
            )
        })?;
        if entries.is_empty() {
            entries.push(start);
            journal.rewrite(&entries).with_context(|| format!("cannot write {}", file.display()))?;
        }
        Ok(Self { found: entries.into(), stored: Some((Arc::new(journal.into()), folder)) })
    }

    /// Called once, since a lone manager never stops leading.
    pub fn read(&self) -> (Epoch, PurgeLog) {
        let (mut epoch, mut log) = (Epoch::default(), PurgeLog::at(Cursor::origin(rand::random())));
        for entry in std::mem::take(&mut *self.found.lock()) {
            match entry {
                Entry::Start(cursor) => log = PurgeLog::at(cursor),
                Entry::Epoch(stored) => epoch = stored,
                Entry::Purge(rule) => log.push(rule),
            }
        }
        (epoch, log)
    }

    /// A disk that fails must not freeze the tree, and the nodes' own epochs make up for a lost one.
    pub async fn save_epoch(&self, epoch: Epoch) {
        if let Err(cause) = self.write(move |journal| journal.append(&[Entry::Epoch(epoch)])).await {
            tracing::error!("cannot store the epoch: {cause}");
        }
    }

    pub async fn save_purge(&self, rule: Rule, log: &Mutex<PurgeLog>, epoch: Epoch) -> Result<()> {
        if self.stored.as_ref().is_none_or(|(journal, _)| journal.lock().entries() < 2 * MAX_RULES) {
            return Ok(self.write(move |journal| journal.append(&[Entry::Purge(rule)])).await?);
        }
        let entries: Vec<_> = {
            let log = log.lock();
            [Entry::Start(log.start()), Entry::Epoch(epoch)]
                .into_iter()
                .chain(log.rules().chain([rule]).map(Entry::Purge))
                .collect()
        };
        Ok(self.write(move |journal| journal.rewrite(&entries)).await?)
    }

    async fn write(
        &self,
        write: impl FnOnce(&mut Journal<Entry>) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let Some(journal) = self.stored.as_ref().map(|(journal, _)| journal.clone()) else { return Ok(()) };
        tokio::task::spawn_blocking(move || write(&mut journal.lock())).await?
    }
}
