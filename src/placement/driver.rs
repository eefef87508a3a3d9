//! The placement's state on this node, and the one way in which it changes.

use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use thread_local::ThreadLocal;
use tokio::sync::{Notify, Semaphore};

use super::blocks::Blocks;
use super::table::{BlockTable, Rule};
use crate::config::NodeSettings;
use crate::fetch::{CacheRequest, Peers};
use crate::http_cache::{Key, SliceIndex, Span};
use crate::overlay::NodeName;
use crate::overlay::placement::{
    Chain, Decision, GroupMember, Inventory, Pinning, PlacementAction, PlacementMode,
};
use crate::store::{Object, Store};
use crate::telemetry::{PlacementMetrics, Source};

/// A hit takes no shared lock: its thread notes it, and hands over this many at once.
const READ_BATCH: usize = 64;
const MAX_PENDING_READS: usize = 1024;
const MAX_HANDOFFS: usize = 64;
/// How far ahead a request to the origin looks for a block that another node has.
const BLOCKS_IN_SIGHT: u64 = 256;

pub struct PlacementDriver {
    pub kind: PlacementMode,
    pub blocks: Blocks,
    pub(super) shelf: Mutex<BlockTable>,
    reads: ThreadLocal<Mutex<Vec<Read>>>,
    pub(super) store: Arc<Store>,
    pub(super) peers: Arc<Peers>,
    pub(super) has_news: Notify,
    pub(super) has_pins: Notify,
    pub(super) handoffs: Arc<Semaphore>,
    /// Held while a handoff's head is put in the index, so that only one copy is.
    pub(super) adopting: Mutex<()>,
    /// The time that slices have taken to come from the disk.
    pub(super) disk_wait: Mutex<Duration>,
    started: Instant,
    pub(super) metrics: PlacementMetrics,
}

/// A viewer's read within one slice.
struct Read {
    request: Arc<CacheRequest>,
    object: Arc<Object>,
    span: Span,
    is_first: bool,
}

impl PlacementDriver {
    /// `None` under `edge`. `capacity` is the most that it keeps.
    pub fn new(
        settings: &NodeSettings,
        capacity: u64,
        store: Arc<Store>,
        peers: Arc<Peers>,
        metrics: PlacementMetrics,
    ) -> Option<Arc<Self>> {
        let (kind, inventory) = (
            settings.placement.kind,
            Inventory::new(peers.name.clone(), capacity),
        );
        let rule = match kind {
            PlacementMode::Edge => return None,
            PlacementMode::Group => Rule::Group(GroupMember::new(
                inventory,
                settings.policy.build(capacity, settings.rp_lifetime),
            )),
            PlacementMode::Chain => Rule::Chain(Chain::new(inventory)),
            PlacementMode::Budget => Rule::Budget(Pinning::new(inventory), Default::default()),
        };
        metrics.room_bytes.set(capacity as i64);
        let (reads, has_news, has_pins, adopting, disk_wait) = Default::default();
        Some(Arc::new(Self {
            kind,
            blocks: Blocks::new(store.slicing, settings.placement.block_slices),
            shelf: Mutex::new(BlockTable::new(rule, store.clone())),
            reads,
            store,
            peers,
            has_news,
            has_pins,
            handoffs: Semaphore::new(MAX_HANDOFFS).into(),
            adopting,
            disk_wait,
            started: Instant::now(),
            metrics,
        }))
    }

    /// Notes a viewer's read of a span within one slice. `is_first` says that it is the request's first.
    pub fn viewed(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        object: &Arc<Object>,
        span: Span,
        is_first: bool,
    ) {
        let mut reads = self.reads.get_or_default().lock();
        if reads.len() < MAX_PENDING_READS {
            reads.push(Read {
                request: request.clone(),
                object: object.clone(),
                span,
                is_first,
            });
        }
        let is_full = reads.len() >= READ_BATCH;
        drop(reads);
        if let Some(shelf) = is_full.then(|| self.shelf.try_lock()).flatten() {
            self.work_on(shelf, |_, _| ());
        }
    }

    /// Decides what becomes of a slice that is now whole.
    pub(super) fn slice_arrived(
        self: &Arc<Self>,
        request: &CacheRequest,
        object: &Arc<Object>,
        index: SliceIndex,
        source: Source,
    ) {
        let Some(block_range) = self.blocks.block_range(object, request.origin.id, index) else {
            return self.store.memory.trim();
        };
        self.work(|shelf, now| {
            match shelf
                .rule
                .strategy()
                .place(&block_range.info, source == Source::Origin, now)
            {
                Decision::Keep => shelf.keep(&block_range, object, index),
                Decision::HandOff(owner) if block_range.info.is_portable => {
                    self.give(shelf, owner, block_range.info, object, index)
                }
                Decision::HandOff(_) | Decision::Pass => {}
            }
        });
    }

    /// Writes the slices that have lately been kept to the disk.
    pub(super) async fn save(&self) {
        let Some(disk) = &self.store.disk else { return };
        while let Some((object, index, bytes)) = { self.shelf.lock().unsaved.pop_front() } {
            disk.save_slice(&object, index, bytes).await;
        }
    }

    /// The other nodes that are known to hold the block at an offset.
    pub(super) fn owners(&self, key: &Key, offset: u64) -> Vec<NodeName> {
        let block = self.blocks.at(key.fingerprint(), offset);
        self.shelf
            .lock()
            .inventory()
            .directory
            .locations(block)
            .cloned()
            .collect()
    }

    /// The start of the first later block of a file that another node holds.
    pub(super) fn next_owned(&self, key: &Key, offset: u64) -> Option<u64> {
        let (fingerprint, mut shelf) = (key.fingerprint(), self.shelf.lock());
        let starts = self.blocks.starts_after(fingerprint, offset);
        let is_held = |&start: &u64| {
            shelf
                .inventory()
                .directory
                .locations(self.blocks.at(fingerprint, start))
                .next()
                .is_some()
        };
        starts.take(BLOCKS_IN_SIGHT as usize).find(is_held)
    }

    pub fn kept_bytes(&self) -> u64 {
        self.shelf.lock().inventory().used()
    }

    pub fn set_gauges(self: &Arc<Self>) {
        self.work(|_, _| ());
        let (mut shelf, metrics) = (self.shelf.lock(), &self.metrics);
        let handoffs = shelf.moving.len() + MAX_HANDOFFS - self.handoffs.available_permits();
        let inventory = shelf.inventory();
        metrics.kept_bytes.set(inventory.used() as i64);
        metrics.blocks.set(inventory.blocks().len() as i64);
        metrics
            .pointers
            .set(inventory.directory.location_count() as i64);
        metrics.segments.set(self.blocks.segments() as i64);
        metrics
            .backlog
            .set((handoffs + inventory.directory.backlog()) as i64);
    }

    pub(super) fn work<T>(self: &Arc<Self>, job: impl FnOnce(&mut BlockTable, Duration) -> T) -> T {
        self.work_on(self.shelf.lock(), job)
    }

    /// Brings the placer up to date, does a job, and then the chores that come of it.
    fn work_on<T>(
        self: &Arc<Self>,
        mut shelf: MutexGuard<BlockTable>,
        job: impl FnOnce(&mut BlockTable, Duration) -> T,
    ) -> T {
        let now = self.started.elapsed();
        shelf.adopt(&self.peers.view(), self.kind);
        let reads: Vec<_> = self
            .reads
            .iter()
            .flat_map(|reads| std::mem::take(&mut *reads.lock()))
            .collect();
        for Read {
            request,
            object,
            span,
            is_first,
        } in &reads
        {
            if let Some(block_range) =
                self.blocks
                    .block_range(object, request.origin.id, object.slicing.index(span.start))
            {
                shelf.view(
                    &block_range,
                    block_range.visit(span, *is_first),
                    request,
                    object,
                    span,
                    now,
                );
            }
        }
        let outcome = job(&mut shelf, now);
        for chore in std::mem::take(&mut shelf.inventory().actions) {
            match chore {
                PlacementAction::Release(block) => shelf.release(block),
                PlacementAction::Move(block, to) => self.move_block(&mut shelf, block, to),
            }
        }
        if shelf.inventory().directory.has_pending() {
            self.has_news.notify_one();
        }
        drop(shelf);
        self.store.memory.trim();
        outcome
    }
}
