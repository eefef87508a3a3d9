//! The one task that writes to the disk. It works in batches that fit the engine's buffer, and
//! writes an object's head after its slices, so that the head is the last to be reclaimed.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::Instant;

use super::engine::{EntryKey, footprint};
use super::health::Direction;
use super::record::{Record, Variant};
use super::shared::{Shared, TIMEOUT};
use crate::http_cache::{Key, SliceIndex};
use crate::store::memory::Memory;
use crate::store::object::{CopyId, Object};
use crate::store::quota::Charge;
use crate::telemetry::DiskFault;

/// Roughly the memory that the engine's index and the key index take for one URL.
const INDEX_COST: u64 = 256;
/// The first wait before the engine is reopened, which reads its whole index. The wait doubles
/// until a write succeeds.
const MIN_REOPEN_BACKOFF: Duration = Duration::from_secs(4);
const MAX_REOPEN_BACKOFF: Duration = Duration::from_secs(3600);

/// A request to the writer task.
pub enum Job {
    Slice(Arc<Object>, SliceIndex, Bytes),
    Head(Arc<Object>),
    /// One copy of a URL, or all.
    Remove(Key, Option<CopyId>),
}

/// A job with its share of the queue's capacity, which is held until the job is done.
pub type Queued = (Job, OwnedSemaphorePermit);

/// A job's effect on the record of its URL.
enum Change {
    Save(Arc<Object>),
    Remove(Option<CopyId>),
}

/// A key and value to write to the engine.
struct Entry {
    entry_key: EntryKey,
    bytes: Bytes,
    kind: EntryKind,
}

/// What an entry holds, which decides how its write is verified.
#[derive(PartialEq)]
enum EntryKind {
    Slice,
    NewRecord,
    ReplacementRecord,
}

/// The state of the writer task.
pub struct DiskWriter {
    shared: Arc<Shared>,
    buffer_size: usize,
    /// Counts the disk's indexes against the memory limit, up to `index_limit`.
    index_charge: Charge,
    index_limit: u64,
    /// Set after a failed write. Nothing is written until the engine has been reopened, at this
    /// time or later.
    reopen_at: Option<Instant>,
    reopen_backoff: Duration,
}

impl DiskWriter {
    pub fn new(shared: Arc<Shared>, buffer_size: usize, memory: &Memory) -> Self {
        Self {
            shared,
            buffer_size,
            index_charge: memory.empty_charge(),
            index_limit: memory.limit() / 2,
            reopen_at: None,
            reopen_backoff: MIN_REOPEN_BACKOFF,
        }
    }

    pub async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Queued>) {
        let mut batch = Vec::new();
        let mut charged = 0;
        loop {
            let cost = (self.shared.key_index.len() as u64 * INDEX_COST).min(self.index_limit);
            self.index_charge.add(cost.saturating_sub(charged));
            charged = charged.max(cost);
            if queue.recv_many(&mut batch, usize::MAX).await == 0 {
                return;
            }
            let (jobs, _permits): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
            if self.may_write().await {
                self.write(jobs).await;
                continue;
            }
            for job in &jobs {
                if let Job::Slice(.., bytes) = job {
                    let metrics = &self.shared.health.metrics;
                    metrics.skipped_bytes.inc_by(bytes.len() as u64);
                }
            }
        }
    }

    /// Reopens the engine if that is due, and tells whether it can be written to.
    async fn may_write(&mut self) -> bool {
        if self.reopen_at.is_some_and(|time| time <= Instant::now())
            && self.shared.engine.has_free_space().await
        {
            match self.shared.engine.reopen().await {
                Ok(()) => self.reopen_at = None,
                Err(cause) => self.fail(format_args!("it cannot be reopened: {cause}")),
            }
        }
        self.reopen_at.is_none()
    }

    fn fail(&mut self, cause: impl Display) {
        self.shared
            .health
            .record_fault(Direction::Write, DiskFault::Write, cause);
        self.reopen_at = Some(Instant::now() + self.reopen_backoff);
        self.reopen_backoff = (2 * self.reopen_backoff).min(MAX_REOPEN_BACKOFF);
    }

    async fn write(&mut self, jobs: Vec<Job>) {
        let started = Instant::now();
        let mut changes = HashMap::<Key, Vec<Change>>::default();
        let mut entries = Vec::new();
        for job in jobs {
            let (key, change) = match job {
                Job::Slice(object, index, bytes) => {
                    entries.push(Entry {
                        entry_key: EntryKey::slice(object.copy, index),
                        bytes,
                        kind: EntryKind::Slice,
                    });
                    (object.key.clone(), Change::Save(object))
                }
                Job::Head(object) => (object.key.clone(), Change::Save(object)),
                Job::Remove(key, copy) => (key, Change::Remove(copy)),
            };
            changes.entry(key).or_default().push(change);
        }
        let mut fingerprints = Vec::new();
        for (key, changes) in changes {
            entries.extend(self.updated_record(&key, changes, &mut fingerprints).await);
        }
        let (written, lost) = entries.split_at(self.commit(&entries).await);
        let shared = self.shared.clone();
        // The key index is only a hint, so a failure to write it does not matter.
        let _ =
            tokio::task::spawn_blocking(move || shared.key_index.add(fingerprints, &shared.engine))
                .await;

        let slice_bytes = |entries: &[Entry]| {
            entries
                .iter()
                .filter(|entry| entry.kind == EntryKind::Slice)
                .map(|entry| entry.bytes.len() as u64)
                .sum()
        };
        let health = &self.shared.health;
        health.metrics.written_bytes.inc_by(slice_bytes(written));
        health.metrics.skipped_bytes.inc_by(slice_bytes(lost));
        if !lost.is_empty() {
            self.fail("a write failed; it may be full");
        } else if slice_bytes(written) > 0 && started.elapsed() < TIMEOUT {
            health.record_success(Direction::Write);
            self.reopen_backoff = MIN_REOPEN_BACKOFF;
        }
    }

    /// Writes a buffer at a time, until one fails. Returns how many entries are on the disk.
    async fn commit(&self, entries: &[Entry]) -> usize {
        let engine = &self.shared.engine;
        let mut done = 0;
        while done < entries.len() {
            let mut size = 0;
            let fitting = entries[done..].iter().take_while(|entry| {
                size += footprint(entry.bytes.len());
                size <= self.buffer_size
            });
            let part = &entries[done..done + fitting.count().max(1)];
            let values = part
                .iter()
                .map(|entry| (entry.entry_key, entry.bytes.clone()))
                .collect();
            engine.write(values).await;
            for Entry {
                entry_key,
                bytes,
                kind,
            } in part
            {
                // The engine indexes only what it wrote, but an older record under the same key
                // would pass for its replacement, so a replacement is read back.
                let is_written = match kind {
                    EntryKind::Slice | EntryKind::NewRecord => engine.may_contain(*entry_key),
                    EntryKind::ReplacementRecord => engine
                        .get(*entry_key)
                        .await
                        .is_ok_and(|stored| stored.as_ref() == Some(bytes)),
                };
                if !is_written {
                    return done;
                }
                done += 1;
            }
        }
        done
    }

    /// A URL's record after `changes`, or `None` if it has no record and needs none. Adds the URL's
    /// fingerprint to `fingerprints` if any variant is left.
    async fn updated_record(
        &self,
        key: &Key,
        mut changes: Vec<Change>,
        fingerprints: &mut Vec<u64>,
    ) -> Option<Entry> {
        let fingerprint = key.fingerprint();
        let stored = self
            .shared
            .engine
            .get(EntryKey::record(fingerprint))
            .await
            .ok()
            .flatten();
        let mut record = Record::read(stored.as_deref(), key, self.shared.scope);
        changes.dedup_by(
            |a, b| matches!((a, b), (Change::Save(a), Change::Save(b)) if Arc::ptr_eq(a, b)),
        );
        for change in changes {
            match change {
                Change::Save(object) => {
                    if let Some(variant) = Variant::of(&object) {
                        record.add(variant);
                    }
                }
                Change::Remove(Some(copy)) => {
                    record.variants.retain(|variant| variant.copy != copy)
                }
                Change::Remove(None) => record.variants.clear(),
            }
        }
        if stored.is_none() && record.variants.is_empty() {
            return None;
        }
        let mut bytes = serde_json::to_vec(&record).ok()?;
        while footprint(bytes.len()) > self.buffer_size && record.variants.pop().is_some() {
            bytes = serde_json::to_vec(&record).ok()?;
        }
        if !record.variants.is_empty() {
            fingerprints.push(fingerprint);
        }
        let kind = if stored.is_some() {
            EntryKind::ReplacementRecord
        } else {
            EntryKind::NewRecord
        };
        // An empty record is written too: what the engine deletes comes back after a restart.
        Some(Entry {
            entry_key: EntryKey::record(fingerprint),
            bytes: bytes.into(),
            kind,
        })
    }
}
