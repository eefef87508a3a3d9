//! The one task that writes to the disk. It works in batches that fit the engine's buffer, and
//! writes an object's head after its slices, so that the head is the last to be reclaimed.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::engine::{Name, footprint};
use super::health::Direction;
use super::record::{Record, Variant};
use super::{Shared, TIMEOUT};
use crate::http_cache::{Key, SliceIndex};
use crate::store::budget::Charge;
use crate::store::memory::Memory;
use crate::store::object::{CopyId, Object};
use crate::telemetry::DiskFault;

/// The memory that the engine's index and the catalogue take for one URL, about.
const INDEX_COST: u64 = 256;
/// Between reopenings of the engine, each of which reads its whole index. It doubles until a write works.
const LEAST_PAUSE: Duration = Duration::from_secs(4);
const MOST_PAUSE: Duration = Duration::from_secs(3600);

pub enum Job {
    Slice(Arc<Object>, SliceIndex, Bytes),
    Head(Arc<Object>),
    /// One copy of a URL, or all.
    Forget(Key, Option<CopyId>),
}

pub type Queued = (Job, OwnedSemaphorePermit);

enum Change {
    Save(Arc<Object>),
    Forget(Option<CopyId>),
}

struct Entry {
    name: Name,
    bytes: Bytes,
    kind: Kind,
}

#[derive(PartialEq)]
enum Kind {
    Slice,
    FirstRecord,
    LaterRecord,
}

pub struct DiskWriter {
    shared: Arc<Shared>,
    buffer: usize,
    /// Counts the index against the memory budget, up to `index_limit`.
    index_charge: Charge,
    index_limit: u64,
    /// Once a write has failed, nothing is written until the engine has been reopened, at this time or later.
    reopen_at: Option<Instant>,
    pause: Duration,
}

impl DiskWriter {
    pub fn new(shared: Arc<Shared>, buffer: usize, memory: &Memory) -> Self {
        let (index_charge, index_limit) = (memory.empty_charge(), memory.limit() / 2);
        Self {
            shared,
            buffer,
            index_charge,
            index_limit,
            reopen_at: None,
            pause: LEAST_PAUSE,
        }
    }

    pub async fn run(mut self, mut queue: mpsc::UnboundedReceiver<Queued>) {
        let (mut batch, mut charged) = (Vec::new(), 0);
        loop {
            let cost = (self.shared.catalogue.len() as u64 * INDEX_COST).min(self.index_limit);
            self.index_charge.add(cost.saturating_sub(charged));
            charged = charged.max(cost);
            if queue.recv_many(&mut batch, usize::MAX).await == 0 {
                return;
            }
            let (jobs, _room): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
            if self.may_write().await {
                self.write(jobs).await;
                continue;
            }
            let lengths = jobs.iter().map(|job| {
                if let Job::Slice(.., bytes) = job {
                    bytes.len() as u64
                } else {
                    0
                }
            });
            self.shared
                .health
                .metrics
                .skipped_bytes
                .inc_by(lengths.sum());
        }
    }

    async fn may_write(&mut self) -> bool {
        if self.reopen_at.is_some_and(|time| time <= Instant::now())
            && self.shared.engine.has_room().await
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
            .failed(Direction::Write, DiskFault::Write, cause);
        (self.reopen_at, self.pause) = (
            Some(Instant::now() + self.pause),
            (2 * self.pause).min(MOST_PAUSE),
        );
    }

    async fn write(&mut self, jobs: Vec<Job>) {
        let began = Instant::now();
        let (mut changes, mut entries) = (HashMap::<Key, Vec<Change>>::default(), Vec::new());
        for job in jobs {
            let (key, change) = match job {
                Job::Slice(object, index, bytes) => {
                    entries.push(Entry {
                        name: Name::slice(object.copy, index),
                        bytes,
                        kind: Kind::Slice,
                    });
                    (object.key.clone(), Change::Save(object))
                }
                Job::Head(object) => (object.key.clone(), Change::Save(object)),
                Job::Forget(key, copy) => (key, Change::Forget(copy)),
            };
            changes.entry(key).or_default().push(change);
        }
        let mut listed = Vec::new();
        for (key, changes) in changes {
            entries.extend(self.revise(&key, changes, &mut listed).await);
        }
        let (written, lost) = entries.split_at(self.commit(&entries).await);
        let shared = self.shared.clone();
        // The catalogue is a hint, whose failure does not matter.
        let _ =
            tokio::task::spawn_blocking(move || shared.catalogue.add(listed, &shared.engine)).await;

        let slice_bytes = |entries: &[Entry]| {
            entries
                .iter()
                .filter(|entry| entry.kind == Kind::Slice)
                .map(|entry| entry.bytes.len() as u64)
                .sum()
        };
        let health = &self.shared.health;
        health.metrics.written_bytes.inc_by(slice_bytes(written));
        health.metrics.skipped_bytes.inc_by(slice_bytes(lost));
        if !lost.is_empty() {
            self.fail("a write failed; it may be full");
        } else if slice_bytes(written) > 0 && began.elapsed() < TIMEOUT {
            health.worked(Direction::Write);
            self.pause = LEAST_PAUSE;
        }
    }

    /// Writes a buffer at a time, until one fails. Returns how many entries are on the disk.
    async fn commit(&self, entries: &[Entry]) -> usize {
        let (engine, mut done) = (&self.shared.engine, 0);
        while done < entries.len() {
            let mut size = 0;
            let fitting = entries[done..].iter().take_while(|entry| {
                size += footprint(entry.bytes.len());
                size <= self.buffer
            });
            let part = &entries[done..done + fitting.count().max(1)];
            engine
                .write(
                    part.iter()
                        .map(|entry| (entry.name, entry.bytes.clone()))
                        .collect(),
                )
                .await;
            for Entry { name, bytes, kind } in part {
                // The engine indexes only what it wrote, but an older record would pass for its replacement.
                let is_written = match kind {
                    Kind::Slice | Kind::FirstRecord => engine.may_contain(*name),
                    Kind::LaterRecord => engine
                        .get(*name)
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

    /// A URL's new record, unless it has none and needs none. Its fingerprint is `listed` if it has any variant.
    async fn revise(
        &self,
        key: &Key,
        mut changes: Vec<Change>,
        listed: &mut Vec<u64>,
    ) -> Option<Entry> {
        let fingerprint = key.fingerprint();
        let stored = self
            .shared
            .engine
            .get(Name::heads(fingerprint))
            .await
            .ok()
            .flatten();
        let mut record = Record::read(stored.as_deref(), key, self.shared.setting);
        changes.dedup_by(
            |a, b| matches!((a, b), (Change::Save(a), Change::Save(b)) if Arc::ptr_eq(a, b)),
        );
        for change in changes {
            match change {
                Change::Save(object) => Variant::of(&object)
                    .into_iter()
                    .for_each(|variant| record.add(variant)),
                Change::Forget(copy) => record
                    .variants
                    .retain(|variant| copy.is_some_and(|copy| copy != variant.copy)),
            }
        }
        if stored.is_none() && record.variants.is_empty() {
            return None;
        }
        let mut bytes = serde_json::to_vec(&record).ok()?;
        while footprint(bytes.len()) > self.buffer && record.variants.pop().is_some() {
            bytes = serde_json::to_vec(&record).ok()?;
        }
        listed.extend((!record.variants.is_empty()).then_some(fingerprint));
        let kind = if stored.is_some() {
            Kind::LaterRecord
        } else {
            Kind::FirstRecord
        };
        // An empty record is written too: what the engine deletes comes back after a restart.
        Some(Entry {
            name: Name::heads(fingerprint),
            bytes: bytes.into(),
            kind,
        })
    }
}
