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
use super::{PATIENCE, Shared};
use crate::semantics::Key;
use crate::store::budget::Charge;
use crate::store::memory::Memory;
use crate::store::object::{CopyId, Object};
use crate::store::slicing::SliceIndex;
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

struct Revision {
    fingerprint: u64,
    has_variants: bool,
    /// The new record, if an older one would pass for it in the index.
    replacement: Option<Bytes>,
}

pub struct Scribe {
    shared: Arc<Shared>,
    buffer: usize,
    buffered: usize,
    /// Counts the index against the memory budget, up to `index_limit`.
    index_charge: Charge,
    index_limit: u64,
    /// Once a write has failed, nothing is written until the engine has been reopened, at this time or later.
    reopen_at: Option<Instant>,
    pause: Duration,
}

impl Scribe {
    pub fn new(shared: Arc<Shared>, buffer: usize, memory: &Memory) -> Self {
        let (index_charge, index_limit) = (memory.empty_charge(), memory.limit() / 2);
        Self { shared, buffer, buffered: 0, index_charge, index_limit, reopen_at: None, pause: LEAST_PAUSE }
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
            let lengths = jobs.iter().map(|job| if let Job::Slice(.., bytes) = job { bytes.len() as u64 } else { 0 });
            self.shared.health.metrics.skipped_bytes.inc_by(lengths.sum());
        }
    }

    async fn may_write(&mut self) -> bool {
        if self.reopen_at.is_some_and(|time| time <= Instant::now()) && self.shared.engine.has_room().await {
            match self.shared.engine.reopen().await {
                Ok(()) => self.reopen_at = None,
                Err(cause) => self.fail(format_args!("it cannot be reopened: {cause}")),
            }
        }
        self.reopen_at.is_none()
    }

    fn fail(&mut self, cause: impl Display) {
        self.shared.health.failed(Direction::Write, DiskFault::Write, cause);
        (self.reopen_at, self.pause) = (Some(Instant::now() + self.pause), (2 * self.pause).min(MOST_PAUSE));
    }

    async fn write(&mut self, jobs: Vec<Job>) {
        let began = Instant::now();
        let (mut changes, mut written) = (HashMap::<Key, Vec<Change>>::default(), Vec::new());
        for job in jobs {
            let (key, change) = match job {
                Job::Slice(object, index, bytes) => {
                    written.push((Name::slice(object.copy, index), bytes.len()));
                    self.put(Name::slice(object.copy, index), bytes).await;
                    (object.key.clone(), Change::Save(object))
                }
                Job::Head(object) => (object.key.clone(), Change::Save(object)),
                Job::Forget(key, copy) => (key, Change::Forget(copy)),
            };
            changes.entry(key).or_default().push(change);
        }
        let mut revisions = Vec::new();
        for (key, changes) in changes {
            revisions.extend(self.revise(&key, changes).await);
        }
        self.flush().await;
        let listed = revisions.iter().filter(|it| it.has_variants).map(|it| it.fingerprint).collect();
        let shared = self.shared.clone();
        // The catalogue is a hint; a disk that fails shows in the slices below.
        let _ = tokio::task::spawn_blocking(move || shared.catalogue.add(listed, &shared.engine)).await;

        let Shared { engine, health, .. } = &*self.shared;
        // The engine keeps its errors to itself, but it indexes only what it wrote.
        let (kept, lost): (Vec<_>, Vec<_>) = written.into_iter().partition(|&(name, _)| engine.may_contain(name));
        health.metrics.written_bytes.inc_by(kept.iter().map(|&(_, length)| length as u64).sum());
        health.metrics.skipped_bytes.inc_by(lost.iter().map(|&(_, length)| length as u64).sum());
        let is_quick = began.elapsed() < PATIENCE;
        if !lost.is_empty() || !self.are_written(revisions).await {
            self.fail("a write failed; it may be full");
        } else if !kept.is_empty() && is_quick {
            health.worked(Direction::Write);
            self.pause = LEAST_PAUSE;
        }
    }

    async fn are_written(&self, revisions: Vec<Revision>) -> bool {
        for Revision { fingerprint, replacement, .. } in revisions {
            let (engine, name) = (&self.shared.engine, Name::heads(fingerprint));
            if !engine.may_contain(name) || replacement.is_some() && engine.get(name).await.ok() != Some(replacement) {
                return false;
            }
        }
        true
    }

    /// Rewrites a URL's record, unless there is none and none is needed.
    async fn revise(&mut self, key: &Key, mut changes: Vec<Change>) -> Option<Revision> {
        let fingerprint = key.fingerprint();
        let stored = self.shared.engine.get(Name::heads(fingerprint)).await.ok().flatten();
        let mut record = Record::read(stored.as_deref(), key, self.shared.setting);
        changes.dedup_by(|a, b| matches!((a, b), (Change::Save(a), Change::Save(b)) if Arc::ptr_eq(a, b)));
        for change in changes {
            match change {
                Change::Save(object) => Variant::of(&object).into_iter().for_each(|variant| record.add(variant)),
                Change::Forget(copy) => record.variants.retain(|variant| copy.is_some_and(|copy| copy != variant.copy)),
            }
        }
        if stored.is_none() && record.variants.is_empty() {
            return None;
        }
        let mut bytes = serde_json::to_vec(&record).ok()?;
        while footprint(bytes.len()) > self.buffer && record.variants.pop().is_some() {
            bytes = serde_json::to_vec(&record).ok()?;
        }
        // An empty record is written too: what the engine deletes comes back after a restart.
        let bytes = Bytes::from(bytes);
        self.put(Name::heads(fingerprint), bytes.clone()).await;
        Some(Revision { fingerprint, has_variants: !record.variants.is_empty(), replacement: stored.and(Some(bytes)) })
    }

    async fn put(&mut self, name: Name, value: Bytes) {
        if self.buffered + footprint(value.len()) > self.buffer {
            self.flush().await;
        }
        self.buffered += footprint(value.len());
        self.shared.engine.put(name, value);
    }

    async fn flush(&mut self) {
        self.shared.engine.flush().await;
        self.buffered = 0;
    }
}
