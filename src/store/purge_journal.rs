//! The journal of purges and tombstones. Every disk has a full replica, so that any of them is
//! enough to judge what the others hold.

use std::collections::VecDeque;
use std::fs;
use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::journal::Journal;
use super::tombstones::{Serial, Tombstone};
use crate::http_cache::{Cursor, PurgeSeq, Rule};

/// A replica that is further behind than this is rewritten.
const MAX_RECENT: usize = 4096;
/// The size of a file that is deleted to make space for the journal when its volume is full.
const RESERVE: usize = 256 << 10;
const MAX_ATTEMPTS: u32 = 16;

/// An entry in the journal.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    /// The journal's id, and the purge sequence number when it was opened or rewritten.
    Opened {
        id: u64,
        #[serde(rename = "stamp")]
        purge_seq: PurgeSeq,
    },
    /// Every object from before this number counts as purged.
    Floor(PurgeSeq),
    Rule(PurgeSeq, Rule),
    /// The purge with this number is for the whole cluster, and no manager had accepted it.
    Unsent(PurgeSeq, Rule),
    /// A manager has now accepted those up to this number.
    Sent(PurgeSeq),
    /// The position reached in the cluster's purge log.
    Followed(Cursor),
    Tombstone(Serial, Tombstone),
    /// The tombstones up to this one have been dropped.
    TombstoneFloor(Serial),
    /// Only in the replica of the disk that it is about. See [`Replica::stale_before`].
    StaleBefore(Serial),
}

/// The entries that one replica holds.
#[derive(Default)]
pub struct Recorded(pub Vec<Entry>);

impl Recorded {
    /// A replica that is missing or damaged has no entries.
    pub fn read(path: &std::path::Path) -> io::Result<Self> {
        let entries = match Journal::read(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            read => read?,
        };
        if entries.is_none() {
            tracing::warn!(
                "the purge log {} is damaged; unless another disk has it, the disk cache starts empty",
                path.display()
            );
        }
        Ok(Self(entries.unwrap_or_default()))
    }

    /// The journal's id, and the purge sequence number at its last opening.
    pub fn last_opened(&self) -> Option<(u64, PurgeSeq)> {
        self.0.iter().rev().find_map(|entry| match *entry {
            Entry::Opened { id, purge_seq } => Some((id, purge_seq)),
            _ => None,
        })
    }

    pub fn stale_before(&self) -> Serial {
        let serial = self.0.iter().find_map(|entry| match *entry {
            Entry::StaleBefore(serial) => Some(serial),
            _ => None,
        });
        serial.unwrap_or_default()
    }

    /// The last tombstone that this replica knows of.
    pub fn last_tombstone(&self) -> Serial {
        let serials = self.0.iter().filter_map(|entry| match *entry {
            Entry::Tombstone(serial, _) | Entry::TombstoneFloor(serial) => Some(serial),
            _ => None,
        });
        serials.max().unwrap_or_default()
    }
}

/// The latest entries, from which replicas catch up.
#[derive(Default)]
pub struct RecentEntries {
    entries: VecDeque<Entry>,
    /// How many entries there have been in all.
    pub count: u64,
}

impl RecentEntries {
    pub fn push(&mut self, entry: Entry) {
        if self.entries.len() == MAX_RECENT {
            self.entries.pop_front();
        }
        self.entries.push_back(entry);
        self.count += 1;
    }

    /// The entries after the first `known`, if they are all still here.
    pub fn after(&self, known: u64) -> Option<Vec<Entry>> {
        let start = self
            .entries
            .len()
            .checked_sub((self.count - known) as usize)?;
        Some(self.entries.range(start..).copied().collect())
    }
}

/// One disk's replica.
pub struct Replica {
    path: PathBuf,
    /// `None` until it has been rewritten, and after a failure.
    journal: Option<Journal<Entry>>,
    /// How many of all the entries so far it has.
    pub known: u64,
    /// The heads on its disk that were written before this may have been invalidated unrecorded.
    pub stale_before: Serial,
    has_failed: bool,
}

/// What a replica needs in order to be complete.
pub enum Update {
    Append(Vec<Entry>),
    Rewrite(Vec<Entry>),
}

impl Replica {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            journal: None,
            known: 0,
            stale_before: Serial::default(),
            has_failed: false,
        }
    }

    /// The number of entries in its file; `None` if it must be rewritten.
    pub fn length(&self) -> Option<usize> {
        self.journal.as_ref().map(Journal::entries)
    }

    /// Makes `update` survive a crash. If it cannot, it deletes the replica, which is as safe: a
    /// disk's content is not trusted without a journal. Blocks on the disk.
    /// On a full volume it calls `evict`, which tells whether it has deleted a file.
    pub fn save(
        &mut self,
        mut update: Update,
        known: u64,
        evict: impl Fn() -> bool,
    ) -> io::Result<()> {
        if let Update::Rewrite(entries) = &mut update {
            entries.push(Entry::StaleBefore(self.stale_before));
        }
        let reserve = self.path.with_extension("reserve");
        let mut written = self.write(&update);
        let mut attempts = 1;
        while let Err(cause) = &written
            && matches!(
                cause.kind(),
                io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
            )
            && attempts < MAX_ATTEMPTS
            && (fs::remove_file(&reserve).is_ok() || evict())
        {
            attempts += 1;
            written = self.write(&update);
        }
        if written.is_ok() && attempts == 1 && !reserve.exists() {
            // Random, so that no file system can compress it. Without it, the node is only less safe.
            let bytes: Vec<u8> = rand::random_iter().take(RESERVE).collect();
            if fs::write(&reserve, bytes).is_err() {
                let _ = fs::remove_file(&reserve);
            }
        }
        let had_failed = std::mem::replace(&mut self.has_failed, written.is_err());
        let Err(cause) = written else {
            self.known = known;
            return Ok(());
        };
        if !had_failed {
            tracing::error!(
                "cannot write the purge log {} ({cause}); until it can, a restart may empty the disk cache",
                self.path.display()
            );
        }
        self.journal = None;
        Journal::<Entry>::remove(&self.path)
    }

    fn write(&mut self, update: &Update) -> io::Result<()> {
        match (update, &mut self.journal) {
            (Update::Append(entries), Some(journal)) => journal.append(entries),
            (Update::Append(_), None) => Err(io::Error::other("it is not open")),
            (Update::Rewrite(entries), journal) => {
                *journal = Some(Journal::create(self.path.clone(), entries)?);
                Ok(())
            }
        }
    }
}

#[cfg(test)]
mod golden {
    use crate::http_cache::golden::expect_journal_round_trip;

    #[test]
    fn the_purge_log_is_read_and_written_as_released() {
        expect_journal_round_trip::<super::Entry>(include_str!(
            "../../tests/golden/v1/cache/purges"
        ));
    }
}
