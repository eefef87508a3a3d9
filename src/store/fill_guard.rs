//! Decides which fill writes which slices. A fill claims a range of slices; readers that need those
//! slices wait for it, and their demand sets its pace.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::fill_range::{FillId, FillRange};
use super::index::Store;
use super::object::{Container, Object, ObjectPin, SliceTable};
use super::progress::Progress;
use super::slice::Slice;
use super::writer::SliceWriter;
use crate::http_cache::SliceIndex;
use crate::overlay::FillSource;
use crate::plan::{ErrorKind, FetchError};

/// A fill with at most this many bytes left finishes even without readers, since the bytes are
/// already on their way.
const NEARLY_DONE: u64 = 4 << 20;
/// The same for an object that is not seekable, where stopping would mean fetching it all again.
const NEARLY_DONE_UNSEEKABLE: u64 = 64 << 20;
/// How long a fill keeps one of the origin's workers for readers who take nothing, if another fill
/// could resume later.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a fill whose readers have left waits for one to come back, as some players do for
/// every few seconds of a film.
const REOPEN_TIMEOUT: Duration = Duration::from_millis(250);
/// The same for a fill that could not be resumed.
const NO_READERS_TIMEOUT: Duration = Duration::from_secs(5);

/// A reader's request for a slice.
pub struct Demand<'a> {
    pub index: SliceIndex,
    /// The end of the slices that a new fill should claim.
    pub until: SliceIndex,
    pub reader: &'a Arc<Progress>,
    /// The origin may refuse a second request, so a new fill waits out pauses, and goes on past
    /// slices that are stored.
    pub must_hold: bool,
}

/// A fill's claim on its range of slices. Dropping it fails the unfinished slices, so that their
/// readers learn why the fill stopped.
pub struct FillGuard {
    store: Arc<Store>,
    object: Arc<Object>,
    id: FillId,
    wakeup: Arc<Notify>,
    fill_source: watch::Sender<FillSource>,
    no_readers_since: Option<Instant>,
    /// Set once the fill is to be finished whatever the demand.
    runs_to_end: bool,
    /// What the readers of unfinished slices get when the guard is dropped.
    error: FetchError,
}

/// What a fill should do with the bytes of its next slice.
pub enum FillStep {
    Write(SliceWriter),
    /// The slice is in memory already, or another fill has it.
    Skip,
    Stop,
}

impl Store {
    /// The slice that a reader needs. If no fill is going to write it, the caller also gets the guard
    /// of a new fill, and must start that fill. Its range ends early where other slices begin.
    pub fn get_or_claim(
        self: &Arc<Self>,
        object: &ObjectPin,
        demand: Demand,
    ) -> (Arc<Slice>, Option<FillGuard>) {
        let index = demand.index;
        let mut table = object.table.write();
        if let Some(slice) = table.slices.get(&index).cloned() {
            if let Some(fill) = table.fills.iter_mut().find(|fill| fill.id == slice.fill) {
                fill.add_reader(demand.reader);
                fill.wake();
            }
            return (slice, None);
        }
        let joinable = table
            .fills
            .iter()
            .position(|fill| object.can_join(fill, index));
        // A new fill is added at the end.
        let position = joinable.unwrap_or(table.fills.len());
        let mut guard = None;
        if joinable.is_none() {
            let slices = range_for_new_fill(object, &table, &demand);
            guard = Some(self.add_fill(object, &mut table, slices));
        }
        let fill = &mut table.fills[position];
        fill.raise_demand(index);
        fill.add_reader(demand.reader);
        let slice = Arc::new(Slice::pending(fill.id));
        table.slices.insert(index, slice.clone());
        (slice, guard)
    }

    /// Claims the slices that a response already under way will supply.
    pub fn claim(self: &Arc<Self>, object: &ObjectPin, slices: Range<SliceIndex>) -> FillGuard {
        self.add_fill(object, &mut object.table.write(), slices)
    }

    fn add_fill(
        self: &Arc<Self>,
        object: &Arc<Object>,
        table: &mut SliceTable,
        slices: Range<SliceIndex>,
    ) -> FillGuard {
        table.last_fill_id = table.last_fill_id.next();
        let id = table.last_fill_id;
        let wakeup = Arc::new(Notify::new());
        let (fill_source, source_receiver) = watch::channel(FillSource::Undecided);
        table.fills.push(FillRange {
            id,
            next: slices.start,
            end: slices.end,
            demand: slices.start.plus(1),
            readers: Vec::new(),
            has_peer: false,
            is_held: false,
            wakeup: wakeup.clone(),
            fill_source: source_receiver,
        });
        FillGuard {
            store: self.clone(),
            object: object.clone(),
            id,
            wakeup,
            fill_source,
            no_readers_since: None,
            runs_to_end: false,
            error: ErrorKind::Abandoned.into(),
        }
    }
}

/// The slices that a new fill should claim, for a reader.
fn range_for_new_fill(object: &Object, table: &SliceTable, demand: &Demand) -> Range<SliceIndex> {
    let Demand { index, until, .. } = *demand;
    if !object.version.has_strong_validator() {
        // Each slice before the frontier can be checked against its digest. The later ones must
        // come in one response that first repeats the earlier ones.
        let frontier = table.digests.frontier();
        return if index < frontier {
            index..frontier
        } else {
            frontier..table.digests.expected.end.max(index.plus(1))
        };
    }
    if !object.is_seekable() {
        return index..object.end_index();
    }
    if demand.must_hold {
        return index..until.max(index.plus(1));
    }
    let next_present = table
        .slices
        .range(index..)
        .next()
        .map(|(&present, _)| present);
    let later_fills = table
        .fills
        .iter()
        .filter(|fill| fill.next < fill.end && fill.next > index)
        .map(|fill| fill.next);
    let end = later_fills.chain(next_present).fold(until, SliceIndex::min);
    index..end.max(index.plus(1))
}

impl FillGuard {
    pub fn object(&self) -> &Arc<Object> {
        &self.object
    }

    fn with_range<T>(&self, change: impl FnOnce(&mut FillRange) -> T) -> Option<T> {
        self.object
            .table
            .write()
            .fills
            .iter_mut()
            .find(|fill| fill.id == self.id)
            .map(change)
    }

    /// The slices that the fill has not begun.
    pub fn rest(&self) -> Range<SliceIndex> {
        self.with_range(|fill| fill.next..fill.end)
            .unwrap_or_default()
    }

    /// Extends the fill to the whole object, because the origin is sending all of it anyway.
    pub fn extend_to_whole_object(&mut self) {
        let end = self.object.end_index();
        self.with_range(|fill| {
            fill.next = SliceIndex(0);
            fill.end = end;
        });
    }

    /// Whether another fill will reach `index`, as it reads to the end of an object whose origin
    /// does not support ranges.
    pub fn is_covered(&self, index: SliceIndex) -> bool {
        let end = self.object.end_index();
        let covers = |fill: &FillRange| fill.id != self.id && fill.next <= index && fill.end == end;
        !self.object.ranges_work()
            && self.object.version.has_strong_validator()
            && self.object.table.read().fills.iter().any(covers)
    }

    /// Leaves the slices from `end` on to other fills.
    pub fn shorten(&mut self, end: SliceIndex) {
        self.with_range(|fill| fill.end = fill.end.min(end.max(fill.next)));
    }

    pub fn set_fill_source(&self, fill_source: FillSource) {
        self.fill_source.send_replace(fill_source);
    }

    /// See [`Demand::must_hold`].
    pub fn hold(&mut self) {
        self.with_range(|fill| fill.is_held = true);
    }

    /// Makes the fill go on to its end whether or not anybody reads it.
    pub fn run_to_end(&mut self) {
        self.runs_to_end = true;
    }

    /// Ends the fill, giving `error` to the readers of its unfinished slices.
    pub fn fail(mut self, error: FetchError) {
        self.error = error;
    }

    /// Whether the object has had no reader for so long that the fill should stop, even mid-slice.
    pub fn has_no_readers(&mut self) -> bool {
        if self.object.is_pinned() {
            self.no_readers_since = None;
            return false;
        }
        let since = self.no_readers_since.get_or_insert_with(Instant::now);
        since.elapsed() >= NO_READERS_TIMEOUT
    }

    /// Waits until the next slice is wanted, or until it is clear that it will not be.
    pub async fn next_slice(&mut self) -> FillStep {
        let mut idle_since = Instant::now();
        loop {
            if let Some(step) = self.try_next_slice() {
                return step;
            }
            // Readers leave without a word, so the fill looks again after a while.
            if timeout(REOPEN_TIMEOUT, self.wakeup.notified())
                .await
                .is_ok()
            {
                continue;
            }
            let Some((last_read, is_held, is_deserted)) = self.with_range(|fill| {
                let readers = fill.readers.iter().filter_map(Weak::upgrade);
                let last_read = readers.map(|reader| reader.last()).max();
                let is_deserted = last_read.is_none() && !fill.readers.is_empty() && !fill.has_peer;
                (last_read, fill.is_held, is_deserted)
            }) else {
                return FillStep::Stop;
            };
            idle_since = idle_since.max(last_read.unwrap_or(idle_since));
            let is_seekable = self.object.is_seekable();
            let is_pinned = self.object.is_pinned();
            let idle_timeout = match (is_seekable, is_pinned) {
                (true, true) if !is_deserted => PAUSE_TIMEOUT,
                (true, _) => REOPEN_TIMEOUT,
                (false, true) => PAUSE_TIMEOUT,
                (false, false) => NO_READERS_TIMEOUT,
            };
            if idle_since.elapsed() < idle_timeout {
                continue;
            }
            self.runs_to_end = self.is_nearly_done(&self.rest());
            let is_needed = if is_seekable {
                is_held && last_read.is_some()
            } else {
                is_pinned
            };
            if !self.runs_to_end && !is_needed {
                return FillStep::Stop;
            }
            if !is_seekable && is_pinned {
                idle_since = Instant::now();
            }
        }
    }

    fn is_nearly_done(&self, rest: &Range<SliceIndex>) -> bool {
        let slicing = self.object.slicing;
        if self.object.length().is_none() {
            // A live segment is likely to end soon, and to be requested again.
            return slicing.start(rest.start) < 2 * NEARLY_DONE;
        }
        let threshold = if self.object.is_seekable() {
            NEARLY_DONE
        } else {
            NEARLY_DONE_UNSEEKABLE
        };
        let bytes_left = slicing
            .start(rest.end)
            .saturating_sub(slicing.start(rest.start));
        bytes_left <= threshold.min(self.store.memory.limit() / 4)
    }

    /// `None` if the fill should wait for demand.
    fn try_next_slice(&self) -> Option<FillStep> {
        let mut table = self.object.table.write();
        let SliceTable { slices, fills, .. } = &mut *table;
        let Some(fill) = fills
            .iter_mut()
            .find(|fill| fill.id == self.id && fill.next < fill.end)
        else {
            return Some(FillStep::Stop);
        };
        let index = fill.next;
        let is_taken = slices
            .get(&index)
            .is_some_and(|slice| slice.fill != self.id || slice.complete_bytes().is_some());
        let is_requested = fill.demand > index;
        let is_wanted = if self.object.is_pinned() {
            is_requested
        } else {
            self.is_nearly_done(&(index..fill.end))
        };
        if is_taken && !is_requested && !fill.is_held && self.object.is_seekable() {
            return Some(FillStep::Stop);
        }
        if !is_wanted && !self.runs_to_end {
            return None;
        }
        fill.next = index.plus(1);
        if is_taken {
            return Some(FillStep::Skip);
        }
        let slice = slices
            .entry(index)
            .or_insert_with(|| Arc::new(Slice::pending(self.id)))
            .clone();
        drop(table);
        Some(FillStep::Write(SliceWriter::new(
            self.store.clone(),
            self.object.clone(),
            index,
            slice,
        )))
    }
}

impl Drop for FillGuard {
    fn drop(&mut self) {
        // An object whose length was never learnt cannot serve a new request.
        if self.object.length().is_none() {
            self.store.remove_from_index(&self.object);
        }
        let mut table = self.object.table.write();
        let Some(position) = table.fills.iter().position(|fill| fill.id == self.id) else {
            return;
        };
        let fill = table.fills.swap_remove(position);
        if table.fills.is_empty() {
            // Frees the allocation, which an idle object does not need.
            table.fills = Vec::new();
        }
        let pending = SliceIndex(fill.next.0.saturating_sub(1))..fill.demand.max(fill.next);
        let unfinished = |_: &SliceIndex, slice: &mut Arc<Slice>| {
            slice.fill == self.id && slice.complete_bytes().is_none()
        };
        let failed: Vec<_> = table.slices.extract_if(pending, unfinished).collect();
        drop(table);
        for (_, slice) in &failed {
            slice.fail(self.error.clone());
        }
        self.object.release_if_unused();
    }
}
