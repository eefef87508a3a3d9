//! Who fills which slices. A run is a stretch of slices that one fill has claimed; readers that
//! want those slices wait for it, and their demand sets its pace.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout_at};

use super::index::Store;
use super::object::{Object, ObjectPin, Table};
use super::slice::{FillError, Slice};
use super::writer::SliceWriter;
use crate::http_cache::SliceIndex;
use crate::overlay::FillSource;

/// A reader waits for a run that has this far to go before its slice, rather than start another.
const REACH: u64 = 4 << 20;
/// A run this near its end is finished even for nobody, since the bytes are on their way already.
const SHORT_REST: u64 = 4 << 20;
/// The same for an origin that cannot resume, where stopping would mean fetching it all again.
const SHORT_UNSEEKABLE_REST: u64 = 64 << 20;
/// How long a run waits for readers who have stalled, if another run could take over later.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a run goes on, or waits for a new reader, when it has none.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FillId(u32);

pub(super) struct FillRange {
    id: FillId,
    /// The first slice that it has not begun.
    pub next: SliceIndex,
    pub end: SliceIndex,
    /// One past the furthest slice that a reader has asked of it.
    demand: SliceIndex,
    woken: Arc<Notify>,
    fill_source: watch::Receiver<FillSource>,
}

/// How near a slice is to being here.
pub enum SliceState {
    Present,
    /// A run is bringing it or soon will, from wherever its leg says.
    InFlight(watch::Receiver<FillSource>),
    Absent,
}

impl FillRange {
    /// Whether a reader of `index` should wait for this run.
    fn reaches(&self, object: &Object, index: SliceIndex) -> bool {
        let reach = if object.is_seekable() {
            object.slicing.count(REACH)
        } else {
            u64::MAX
        };
        (self.next..self.end).contains(&index) && index < self.demand.max(self.next).plus(reach)
    }

    fn await_slice(&mut self, index: SliceIndex) -> Arc<Slice> {
        self.demand = self.demand.max(index.plus(1));
        self.wake();
        Arc::new(Slice::awaited(self.id))
    }

    pub fn wake(&self) {
        self.woken.notify_one();
    }
}

/// A fill's hold on its run. Dropping it tells the readers of unfinished slices why.
pub struct FillGuard {
    store: Arc<Store>,
    object: Arc<Object>,
    id: FillId,
    woken: Arc<Notify>,
    fill_source: watch::Sender<FillSource>,
    unread_since: Option<Instant>,
    /// Set once the run is to be finished whatever the demand.
    finishing: bool,
    loss: FillError,
}

/// What to do with the bytes of the next slice.
pub enum Step {
    Write(SliceWriter),
    /// The slice is here already, or another run has it.
    Skip,
    Stop,
}

impl Store {
    /// The slice at `index`. If nothing is bringing it, the caller also gets the claim to a new run,
    /// which ends at `until` or where other slices begin, and must start its fill.
    pub fn get_or_claim(
        self: &Arc<Self>,
        object: &ObjectPin,
        index: SliceIndex,
        until: SliceIndex,
    ) -> (Arc<Slice>, Option<FillGuard>) {
        let mut table = object.table.write();
        if let Some(slice) = table.slices.get(&index) {
            table
                .fills
                .iter()
                .filter(|run| run.id == slice.run)
                .for_each(FillRange::wake);
            return (slice.clone(), None);
        }
        let (position, claim) = match table
            .fills
            .iter()
            .position(|run| run.reaches(object, index))
        {
            Some(position) => (position, None),
            None => {
                let slices = new_run(object, &table, index, until);
                (
                    table.fills.len(),
                    Some(self.add_run(object, &mut table, slices)),
                )
            }
        };
        let slice = table.fills[position].await_slice(index);
        table.slices.insert(index, slice.clone());
        (slice, claim)
    }

    /// Claims the slices that a response already under way will bring.
    pub fn claim(self: &Arc<Self>, object: &ObjectPin, slices: Range<SliceIndex>) -> FillGuard {
        self.add_run(object, &mut object.table.write(), slices)
    }

    fn add_run(
        self: &Arc<Self>,
        object: &Arc<Object>,
        table: &mut Table,
        slices: Range<SliceIndex>,
    ) -> FillGuard {
        table.last_run = FillId(table.last_run.0.wrapping_add(1));
        let (id, woken) = (table.last_run, Arc::new(Notify::new()));
        let (fill_source, watched) = watch::channel(FillSource::Undecided);
        let (next, end) = (slices.start, slices.end);
        table.fills.push(FillRange {
            id,
            next,
            end,
            demand: next.plus(1),
            woken: woken.clone(),
            fill_source: watched,
        });
        let (store, object) = (self.clone(), object.clone());
        FillGuard {
            store,
            object,
            id,
            woken,
            fill_source,
            unread_since: None,
            finishing: false,
            loss: FillError::Abandoned,
        }
    }
}

impl Object {
    pub fn slice_state(&self, index: SliceIndex) -> SliceState {
        let table = self.table.read();
        let run = match table.slices.get(&index) {
            Some(slice) if slice.whole().is_some() => return SliceState::Present,
            Some(slice) => table.fills.iter().find(|run| run.id == slice.run),
            None => table.fills.iter().find(|run| run.reaches(self, index)),
        };
        run.map_or(SliceState::Absent, |run| {
            SliceState::InFlight(run.fill_source.clone())
        })
    }

    /// The slice at `index` for a peer: one that is whole, or that a run it may follow is bringing.
    pub fn follow(&self, index: SliceIndex) -> Option<Arc<Slice>> {
        let mut table = self.table.write();
        let Table {
            slices,
            fills: runs,
            ..
        } = &mut *table;
        let mut runs = runs
            .iter_mut()
            .filter(|run| run.fill_source.borrow().may_be_followed());
        match slices.get(&index) {
            Some(slice) => (slice.whole().is_some() || runs.any(|run| run.id == slice.run))
                .then(|| slice.clone()),
            None => {
                let slice = runs
                    .find(|run| run.reaches(self, index))?
                    .await_slice(index);
                Some(slices.entry(index).or_insert(slice).clone())
            }
        }
    }
}

fn new_run(
    object: &Object,
    table: &Table,
    index: SliceIndex,
    until: SliceIndex,
) -> Range<SliceIndex> {
    if !object.version.is_validated() {
        // Slices that were seen can each be checked. Those beyond must follow them in one response.
        let frontier = table.digests.frontier();
        return if index < frontier {
            index..frontier
        } else {
            frontier..table.digests.promised.end.max(index.plus(1))
        };
    }
    if !object.is_seekable() {
        return index..object.end_index();
    }
    let present = table
        .slices
        .range(index..)
        .next()
        .map(|(&present, _)| present);
    let claimed = table
        .fills
        .iter()
        .filter(|run| run.next < run.end)
        .map(|run| run.next)
        .filter(|&next| next > index);
    index
        ..claimed
            .chain(present)
            .fold(until, SliceIndex::min)
            .max(index.plus(1))
}

impl FillGuard {
    pub fn object(&self) -> &Arc<Object> {
        &self.object
    }

    fn with_run<T>(&self, change: impl FnOnce(&mut FillRange) -> T) -> Option<T> {
        self.object
            .table
            .write()
            .fills
            .iter_mut()
            .find(|run| run.id == self.id)
            .map(change)
    }

    /// The slices that the run has not begun.
    pub fn rest(&self) -> Range<SliceIndex> {
        self.with_run(|run| run.next..run.end).unwrap_or_default()
    }

    /// Extends the run to the whole object, because the origin is sending all of it anyway.
    pub fn widen(&mut self) {
        let end = self.object.end_index();
        self.with_run(|run| (run.next, run.end) = (SliceIndex(0), end));
    }

    /// Whether another run will pass `index` on its way through an object that has no ranges.
    pub fn is_covered(&self, index: SliceIndex) -> bool {
        let end = self.object.end_index();
        let covers = |run: &FillRange| run.id != self.id && run.next <= index && run.end == end;
        !self.object.ranges_work()
            && self.object.version.is_validated()
            && self.object.table.read().fills.iter().any(covers)
    }

    /// Leaves the slices from `end` on to other runs.
    pub fn shorten(&mut self, end: SliceIndex) {
        self.with_run(|run| run.end = run.end.min(end.max(run.next)));
    }

    pub fn fill_source(&self) -> FillSource {
        *self.fill_source.borrow()
    }

    pub fn set_fill_source(&self, fill_source: FillSource) {
        self.fill_source.send_replace(fill_source);
    }

    /// Makes the run go on to its end whether or not anybody reads it.
    pub fn run_to_end(&mut self) {
        self.finishing = true;
    }

    pub fn fail(mut self, loss: FillError) {
        self.loss = loss;
    }

    /// Whether the object has had no reader for so long that the fill should stop, even mid-slice.
    pub fn has_no_readers(&mut self) -> bool {
        self.unread_since =
            (!self.object.is_pinned()).then(|| self.unread_since.unwrap_or_else(Instant::now));
        self.unread_since
            .is_some_and(|since| since.elapsed() >= UNREAD_TIMEOUT)
    }

    /// Waits until the next slice is wanted, or until it is clear that it will not be.
    pub async fn next_slice(&mut self) -> Step {
        let paused = Instant::now();
        loop {
            if let Some(step) = self.try_next_slice() {
                return step;
            }
            let (seekable, read) = (self.object.is_seekable(), self.object.is_pinned());
            let deadline = match (read, seekable) {
                (true, true) => paused + STALL_TIMEOUT,
                (true, false) => Instant::now() + STALL_TIMEOUT,
                (false, true) if !self.is_nearly_done(&self.rest()) => return Step::Stop,
                (false, _) => Instant::now() + UNREAD_TIMEOUT,
            };
            if timeout_at(deadline, self.woken.notified()).await.is_err() {
                self.finishing = self.is_nearly_done(&self.rest());
                if !self.finishing && (seekable || !read) {
                    return Step::Stop;
                }
            }
        }
    }

    fn is_nearly_done(&self, rest: &Range<SliceIndex>) -> bool {
        let slicing = self.object.slicing;
        match self.object.length() {
            // A live segment is likely to end soon, and to be asked for again.
            None => slicing.start(rest.start) < 2 * SHORT_REST,
            Some(_) => {
                let short = if self.object.is_seekable() {
                    SHORT_REST
                } else {
                    SHORT_UNSEEKABLE_REST
                };
                slicing
                    .start(rest.end)
                    .saturating_sub(slicing.start(rest.start))
                    <= short.min(self.store.memory.limit() / 4)
            }
        }
    }

    fn try_next_slice(&self) -> Option<Step> {
        let mut table = self.object.table.write();
        let Table {
            slices,
            fills: runs,
            ..
        } = &mut *table;
        let Some(run) = runs
            .iter_mut()
            .find(|run| run.id == self.id && run.next < run.end)
        else {
            return Some(Step::Stop);
        };
        let index = run.next;
        let taken = slices
            .get(&index)
            .is_some_and(|slice| slice.run != self.id || slice.whole().is_some());
        let awaited = run.demand > index;
        let wanted = if self.object.is_pinned() {
            awaited
        } else {
            self.is_nearly_done(&(index..run.end))
        };
        if taken && !awaited && self.object.is_seekable() {
            return Some(Step::Stop);
        }
        if !wanted && !self.finishing {
            return None;
        }
        run.next = index.plus(1);
        if taken {
            return Some(Step::Skip);
        }
        let slice = slices
            .entry(index)
            .or_insert_with(|| Arc::new(Slice::awaited(self.id)))
            .clone();
        drop(table);
        Some(Step::Write(SliceWriter::new(
            self.store.clone(),
            self.object.clone(),
            index,
            slice,
        )))
    }
}

impl Drop for FillGuard {
    fn drop(&mut self) {
        // Bytes without an end cannot answer a new request.
        if self.object.length().is_none() {
            self.store.remove_from_index(&self.object);
        }
        let mut table = self.object.table.write();
        let Some(position) = table.fills.iter().position(|run| run.id == self.id) else {
            return;
        };
        let run = table.fills.swap_remove(position);
        if table.fills.is_empty() {
            table.fills = Vec::new();
        }
        let pending = SliceIndex(run.next.0.saturating_sub(1))..run.demand.max(run.next);
        let unfinished = |_: &SliceIndex, slice: &mut Arc<Slice>| {
            slice.run == self.id && slice.whole().is_none()
        };
        let lost: Vec<_> = table.slices.extract_if(pending, unfinished).collect();
        drop(table);
        lost.iter().for_each(|(_, slice)| slice.lose(self.loss));
        self.object.release_if_unused();
    }
}
