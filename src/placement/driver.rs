//! The placement's state on this node. Changes to it go through [`PlacementDriver::with_table`].

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use thread_local::ThreadLocal;
use tokio::sync::{Notify, Semaphore};
use tokio::time::Instant;

use super::blocks::Blocks;
use super::strategy::ActiveStrategy;
use super::table::{BlockTable, UnsavedSlice};
use crate::config::NodeSettings;
use crate::fetch::{CacheRequest, Peers};
use crate::http_cache::{Key, SliceIndex, Span};
use crate::overlay::NodeName;
use crate::overlay::placement::{Decision, Inventory, PlacementAction, PlacementMode};
use crate::store::{Admission, Object, Store};
use crate::telemetry::{PlacementMetrics, Source};

/// A hit waits for no shared lock: it records its read in a per-thread buffer, which reaches the
/// strategy in batches of this size.
const READ_BATCH: usize = 64;
/// A thread drops reads past this many, while other threads keep the table locked.
const MAX_PENDING_READS: usize = 1024;
/// The most newly arrived slices that are being handed off at once.
const MAX_HANDOFFS: usize = 64;
/// How many blocks ahead a request to the origin looks for one that another node holds.
const LOOKAHEAD_BLOCKS: usize = 256;

/// The link between a pure placement strategy and this node's store, peers and clock. It passes
/// events to the strategy, and carries out the strategy's decisions.
pub struct PlacementDriver {
    pub kind: PlacementMode,
    pub blocks: Blocks,
    pub(super) table: Mutex<BlockTable>,
    pending_reads: ThreadLocal<Mutex<Vec<Read>>>,
    pub(super) store: Arc<Store>,
    pub(super) peers: Arc<Peers>,
    /// Notified when there are directory updates to send.
    pub(super) updates_pending: Notify,
    /// Notified when a slot's plan has chosen the blocks to pin.
    pub(super) slot_planned: Notify,
    pub(super) handoff_permits: Arc<Semaphore>,
    /// Held while a handoff's object is looked up and inserted into the index, so that concurrent
    /// handoffs insert only one copy.
    pub(super) insert_lock: Mutex<()>,
    /// The total time spent waiting for slices to be read from disk.
    pub(super) disk_wait: Mutex<Duration>,
    /// The zero of the strategy's clock.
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
    /// Returns `None` under `pool` and `edge`. `capacity` is the most bytes that placed blocks may take.
    pub fn new(
        settings: &NodeSettings,
        capacity: u64,
        store: Arc<Store>,
        peers: Arc<Peers>,
        metrics: PlacementMetrics,
    ) -> Option<Arc<Self>> {
        let inventory = Inventory::new(peers.name.clone(), capacity);
        let strategy = ActiveStrategy::new(settings, inventory)?;
        metrics.room_bytes.set(capacity as i64);
        Some(Arc::new(Self {
            kind: settings.placement.kind,
            blocks: Blocks::new(store.slicing, settings.placement.block_slices),
            table: Mutex::new(BlockTable::new(strategy, store.clone())),
            pending_reads: ThreadLocal::new(),
            store,
            peers,
            updates_pending: Notify::new(),
            slot_planned: Notify::new(),
            handoff_permits: Arc::new(Semaphore::new(MAX_HANDOFFS)),
            insert_lock: Mutex::new(()),
            disk_wait: Mutex::new(Duration::ZERO),
            started: Instant::now(),
            metrics,
        }))
    }

    /// Records a viewer's read of a span within one slice. `is_first` marks its request's first
    /// read.
    pub(super) fn record_read(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        object: &Arc<Object>,
        span: Span,
        is_first: bool,
    ) {
        let mut reads = self.pending_reads.get_or_default().lock();
        if reads.len() < MAX_PENDING_READS {
            reads.push(Read {
                request: request.clone(),
                object: object.clone(),
                span,
                is_first,
            });
        }
        let is_batch_full = reads.len() >= READ_BATCH;
        drop(reads);
        if is_batch_full && let Some(table) = self.table.try_lock() {
            self.with_locked_table(table, |_, _| ());
        }
    }

    /// Decides what becomes of a slice that is now complete.
    pub(super) fn slice_arrived(
        self: &Arc<Self>,
        request: &CacheRequest,
        object: &Arc<Object>,
        index: SliceIndex,
        source: Source,
    ) {
        let Some(range) = self.blocks.block_range(object, request.origin.id, index) else {
            self.store.memory.trim();
            return;
        };
        let is_from_origin = source == Source::Origin;
        self.with_table(|table, now| {
            match table.strategy().place(&range.info, is_from_origin, now) {
                Decision::Keep => table.keep(&range, object, index),
                Decision::HandOff(owner) if range.info.is_portable => {
                    self.hand_off_slice(table, owner, range.info, object, index)
                }
                Decision::HandOff(_) | Decision::Pass => {}
            }
        });
    }

    /// Queues newly kept slices for the disk.
    pub(super) fn save_to_disk(&self) {
        let Some(disk) = &self.store.disk else { return };
        while let Some(slice) = self.pop_unsaved() {
            disk.save_slice(&slice.object, slice.index, slice.bytes, Admission::Always);
        }
    }

    fn pop_unsaved(&self) -> Option<UnsavedSlice> {
        self.table.lock().unsaved.pop_front()
    }

    /// The other nodes that are known to hold the block at an offset.
    pub(super) fn owners(&self, key: &Key, offset: u64) -> Vec<NodeName> {
        let block = self.blocks.block_at(key.fingerprint(), offset);
        let mut table = self.table.lock();
        let directory = &table.inventory().directory;
        directory.locations(block).cloned().collect()
    }

    /// The start of a file's first block after `offset` that another node holds.
    pub(super) fn next_owned(&self, key: &Key, offset: u64) -> Option<u64> {
        let fingerprint = key.fingerprint();
        let mut table = self.table.lock();
        let directory = &table.inventory().directory;
        let has_owner = |&start: &u64| {
            let block = self.blocks.block_at(fingerprint, start);
            directory.locations(block).next().is_some()
        };
        let starts = self.blocks.starts_after(fingerprint, offset);
        starts.take(LOOKAHEAD_BLOCKS).find(has_owner)
    }

    pub fn kept_bytes(&self) -> u64 {
        self.table.lock().inventory().used()
    }

    pub fn set_gauges(self: &Arc<Self>) {
        // Applies the pending reads first.
        self.with_table(|_, _| ());
        let metrics = &self.metrics;
        let mut table = self.table.lock();
        let handoffs = table.moving.len() + MAX_HANDOFFS - self.handoff_permits.available_permits();
        let inventory = table.inventory();
        let directory = &inventory.directory;
        metrics.kept_bytes.set(inventory.used() as i64);
        metrics.blocks.set(inventory.blocks().len() as i64);
        metrics.pointers.set(directory.location_count() as i64);
        metrics.segments.set(self.blocks.segment_count() as i64);
        metrics.backlog.set((handoffs + directory.backlog()) as i64);
    }

    /// Runs `change` on the locked table, with the strategy's current time. Before it, the strategy
    /// gets the current members and the pending reads. After it, the actions that the strategy has
    /// queued are carried out.
    pub(super) fn with_table<T>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut BlockTable, Duration) -> T,
    ) -> T {
        self.with_locked_table(self.table.lock(), change)
    }

    fn with_locked_table<T>(
        self: &Arc<Self>,
        mut table: MutexGuard<BlockTable>,
        change: impl FnOnce(&mut BlockTable, Duration) -> T,
    ) -> T {
        let now = self.started.elapsed();
        table.update_members(&self.peers.view(), self.kind);
        let reads: Vec<_> = self
            .pending_reads
            .iter()
            .flat_map(|reads| std::mem::take(&mut *reads.lock()))
            .collect();
        for read in &reads {
            self.apply_read(&mut table, read, now);
        }

        let result = change(&mut table, now);

        for action in std::mem::take(&mut table.inventory().actions) {
            match action {
                PlacementAction::Release(block) => table.release(block),
                PlacementAction::Move(block, to) => self.move_block(&mut table, block, to),
            }
        }
        if table.inventory().directory.has_pending() {
            self.updates_pending.notify_one();
        }
        drop(table);
        self.store.memory.trim();
        result
    }

    /// Passes a buffered read to the strategy.
    fn apply_read(&self, table: &mut BlockTable, read: &Read, now: Duration) {
        let Read {
            request, object, ..
        } = read;
        let index = object.slicing.index(read.span.start);
        let Some(range) = self.blocks.block_range(object, request.origin.id, index) else {
            return;
        };
        let access = range.access(&read.span, read.is_first);
        table.strategy().record_access(&range.info, access, now);
        if let Some(requests) = table.active.block_requests() {
            requests.record(&range, request, object);
        }
        // The slice may have been in transient memory since before this node took its block.
        let block = range.info.block;
        if table.inventory().has(block) && !table.has_slice(block, object, index) {
            table.keep(&range, object, index);
        }
    }
}
