//! The one task that writes to the disk. It works in batches that fit the engine's buffer, and
//! writes an object's head after its slices, so that the head is the last to be reclaimed.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use foldhash::HashMap;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::engine::{Name, footprint};
use super::health::Direction;
use super::record::{Record, Variant};
use super::{PATIENCE, Shared};
use crate::semantics::Key;
use crate::store::budget::Charge;
use crate::store::object::{CopyId, Object};
use crate::store::slicing::SliceIndex;
use crate::telemetry::DiskFault;

/// The memory that the engine's index and the catalogue take for one URL, about.
const INDEX_COST: u64 = 256;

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

pub struct Scribe {
    pub shared: Arc<Shared>,
    pub buffer: usize,
    pub buffered: usize,
    /// Counts the index against the memory budget, up to `index_limit`.
    pub index_charge: Charge,
    pub index_limit: u64,
}

impl Scribe {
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
            self.write(jobs).await;
        }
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
        let mut listed = Vec::new();
        for (key, changes) in changes {
            listed.extend(self.revise(&key, changes).await);
        }
        self.flush().await;
        let shared = self.shared.clone();
        // The catalogue is a hint; a disk that fails shows in the slices below.
        let _ = tokio::task::spawn_blocking(move || shared.catalogue.add(listed, &shared.engine)).await;

        let Shared { engine, health, .. } = &*self.shared;
        // The engine keeps its errors to itself, but it indexes only what it wrote.
        let (kept, lost): (Vec<_>, Vec<_>) = written.into_iter().partition(|&(name, _)| engine.may_contain(name));
        health.metrics.written_bytes.inc_by(kept.iter().map(|&(_, length)| length as u64).sum());
        health.metrics.skipped_bytes.inc_by(lost.iter().map(|&(_, length)| length as u64).sum());
        if !lost.is_empty() {
            health.failed(Direction::Write, DiskFault::Write, "a write failed; it may be full");
        } else if !kept.is_empty() && began.elapsed() < PATIENCE {
            health.worked(Direction::Write);
        }
    }

    /// Rewrites a URL's record. Returns its fingerprint if it has any variant.
    async fn revise(&mut self, key: &Key, mut changes: Vec<Change>) -> Option<u64> {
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
        self.put(Name::heads(fingerprint), bytes.into()).await;
        (!record.variants.is_empty()).then_some(fingerprint)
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
