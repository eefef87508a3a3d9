//! Reads a span of an object for one viewer. Its demand starts fills and paces them. It reads ahead of
//! the viewer, and further each time that the viewer has to wait for a new fill.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use tokio::time::Instant;

use super::fetcher::Fetcher;
use super::miss::Miss;
use super::request::CacheRequest;
use crate::http_cache::{SliceIndex, Span};
use crate::plan::{ErrorKind, FetchError};
use crate::store::{
    Charge, Delivery, Demand, DiskRead, MAX_READ_THROUGH, ObjectPin, Progress, Slice, SliceState,
};
use crate::telemetry::{Causes, Fallback, Source};

const FIRST_READAHEAD: u64 = 2 << 20;
const MAX_READAHEAD: u64 = 16 << 20;
/// How many fills in a row may stop short of the reader's next byte.
const MAX_ABANDONED: u32 = 8;

/// How many slices ahead a reader looks for those that are missing.
const MAX_SCAN: u64 = 4096;

/// One viewer's position in an object.
pub struct Reader {
    fetcher: Arc<Fetcher>,
    request: Arc<CacheRequest>,
    object: ObjectPin,
    rest: Span,
    current: Option<CurrentSlice>,
    /// Slices that were fetched ahead, kept from eviction until the viewer gets to them.
    ahead: VecDeque<(SliceIndex, Arc<Slice>, Charge)>,
    /// The first slice that read-ahead has not looked at.
    readahead_next: SliceIndex,
    /// How many bytes it reads ahead.
    readahead: u64,
    is_new: bool,
    /// The last slice that was reported to the placement.
    last_reported: Option<SliceIndex>,
    peeked: Option<Bytes>,
    /// Where the last bytes came from.
    source: Source,
    delivery: Delivery,
    /// The last slice that the disk failed to give.
    failed_on_disk: Option<SliceIndex>,
    progress: Arc<Progress>,
    /// The first slice of a fill that was started long before the viewer gets to it.
    opened_early: Option<(SliceIndex, Arc<Slice>)>,
}

/// The slice that a reader is partway through.
enum CurrentSlice {
    InMemory {
        slice: Arc<Slice>,
        /// This viewer had a part in fetching it, so its bytes do not count as a memory hit.
        was_fetched: bool,
    },
    OnDisk(DiskRead),
}

impl Reader {
    /// `is_new` says that the object was fetched for this request.
    pub fn new(
        fetcher: &Arc<Fetcher>,
        request: &Arc<CacheRequest>,
        object: ObjectPin,
        span: Span,
        is_new: bool,
    ) -> Self {
        Self {
            fetcher: fetcher.clone(),
            request: request.clone(),
            object,
            rest: span,
            current: None,
            ahead: VecDeque::new(),
            readahead_next: SliceIndex(0),
            readahead: FIRST_READAHEAD,
            is_new,
            last_reported: None,
            peeked: None,
            source: Source::Memory,
            delivery: Delivery::Copy,
            failed_on_disk: None,
            progress: Arc::default(),
            opened_early: None,
        }
    }

    /// For the viewer's socket, to show that the viewer is reading what it has been given.
    pub fn progress(&self) -> Weak<Progress> {
        Arc::downgrade(&self.progress)
    }

    /// Sends the request for the first missing bytes now, if it might be refused later.
    pub fn open_if_link_may_expire(&mut self) {
        if !self.object.is_seekable() || !self.request.may_expire() {
            return;
        }
        let missing = self
            .slices_ahead(self.object.slicing.index(self.rest.start))
            .find(|&index| !self.is_stored(index));
        if let Some(index) = missing {
            self.opened_early = Some((index, self.get_or_fetch(index)));
        }
    }

    fn slices_ahead(&self, first: SliceIndex) -> impl Iterator<Item = SliceIndex> + use<> {
        let end = self
            .object
            .slicing
            .indices(&self.rest)
            .end
            .min(first.plus(MAX_SCAN));
        (first.0..end.0).map(SliceIndex)
    }

    fn is_stored(&self, index: SliceIndex) -> bool {
        self.object
            .slice(index)
            .is_some_and(|slice| slice.complete_bytes().is_some())
            || self.fetcher.store.is_on_disk(&self.object, index)
    }

    /// Promises that its bytes go untouched to a socket that can send views of files.
    pub fn allow_file_views(&mut self) {
        self.delivery = Delivery::Socket;
    }

    /// Goes on to another span of the same object.
    pub fn seek(&mut self, span: Span) {
        self.rest = span;
        self.current = None;
        self.ahead.clear();
        self.opened_early = None;
        self.readahead_next = SliceIndex(0);
        self.peeked = None;
    }

    /// Waits for the next bytes without taking them, and tells where they came from.
    pub async fn peek(&mut self) -> Result<Source, FetchError> {
        self.peeked = self.read().await?;
        Ok(self.source)
    }

    /// The next bytes; `None` at the end of the span, or of an object that proved shorter.
    pub async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        let bytes = match self.peeked.take() {
            None => self.read().await?,
            peeked => peeked,
        };
        if let Some(bytes) = &bytes
            && !self.request.is_prefetch
            && self.request.forwarded.is_none()
        {
            self.fetcher
                .metrics
                .counters
                .count_bytes(self.source, bytes.len());
        }
        Ok(bytes)
    }

    async fn read(&mut self) -> Result<Option<Bytes>, FetchError> {
        let slicing = self.object.slicing;
        self.progress.note();
        for _ in 0..MAX_ABANDONED {
            self.rest.end = self.rest.end.min(self.object.length().unwrap_or(u64::MAX));
            if self.rest.is_empty() {
                return Ok(None);
            }
            let index = slicing.index(self.rest.start);
            let offset = (self.rest.start - slicing.start(index)) as usize;
            let current = self
                .current
                .take()
                .unwrap_or_else(|| self.enter(index, offset));
            let read = match &current {
                CurrentSlice::InMemory { slice, was_fetched } => {
                    self.read_memory(slice, offset, *was_fetched).await?
                }
                CurrentSlice::OnDisk(plan) => self.read_disk(index, *plan).await,
            };
            let Some(mut bytes) = read else { continue };
            bytes.truncate((self.rest.end - self.rest.start).min(bytes.len() as u64) as usize);
            self.rest.start += bytes.len() as u64;
            if slicing.index(self.rest.start) == index {
                self.current = Some(current);
            }
            return Ok(Some(bytes));
        }
        let error = FetchError::local(format!(
            "{MAX_ABANDONED} fills in a row stopped before the next byte"
        ));
        tracing::warn!("cannot read {}: {}", self.object.key, Causes(&error));
        self.request.log().note(error.kind.label());
        Err(error)
    }

    /// `None` if the slice has ended, or its fill has stopped.
    async fn read_memory(
        &mut self,
        slice: &Slice,
        offset: usize,
        was_fetched: bool,
    ) -> Result<Option<Bytes>, FetchError> {
        match slice.read(offset).await {
            Ok(bytes) if bytes.is_empty() => Ok(None),
            Ok(bytes) => {
                self.source = slice
                    .source()
                    .filter(|_| was_fetched)
                    .unwrap_or(Source::Memory);
                Ok(Some(bytes))
            }
            Err(error) if error.kind == ErrorKind::Abandoned => Ok(None),
            // The fill was that of another viewer, whom the origin may have refused for who it is.
            Err(error)
                if error.kind.may_be_personal() && !self.request.was_refused.load(Relaxed) =>
            {
                self.ahead.clear();
                self.readahead_next = SliceIndex(0);
                Ok(None)
            }
            Err(error) => {
                // The fill may have been another viewer's.
                self.request.log().note(error.kind.label());
                Err(error)
            }
        }
    }

    /// `None` if the disk failed, after which the slice is a miss.
    async fn read_disk(&mut self, index: SliceIndex, plan: DiskRead) -> Option<Bytes> {
        let Fetcher {
            store, placement, ..
        } = &*self.fetcher;
        let began = placement.as_ref().map(|_| Instant::now());
        let retention = self.fetcher.first_retention(&self.object);
        match store
            .read_disk(&self.object, &self.rest, plan, self.delivery, retention)
            .await
        {
            Ok(bytes) => {
                if let (Some(placement), Some(began)) = (placement, began) {
                    placement.waited_for_disk(began.elapsed());
                    placement.slice_arrived(&self.request, &self.object, index, Source::Disk);
                }
                self.source = Source::Disk;
                Some(bytes)
            }
            Err(error) => {
                let cause = error.to_string();
                self.request
                    .log()
                    .because(Some(&cause))
                    .fall_back(Fallback::DiskFailed, "fetch the slice");
                self.failed_on_disk = Some(index);
                None
            }
        }
    }

    /// Moves to slice `index`, which the viewer reads from `offset`.
    fn enter(&mut self, index: SliceIndex, offset: usize) -> CurrentSlice {
        let read_ahead = self
            .ahead
            .pop_front_if(|(first, ..)| *first == index)
            .map(|(_, slice, _)| slice);
        let opened_early = self.opened_early.take_if(|(first, _)| *first == index);
        let read_ahead = read_ahead.or(opened_early.map(|(_, slice)| slice));
        let was_read_ahead = read_ahead.is_some();
        let known = read_ahead.or_else(|| self.object.slice(index));
        let viewer = (!self.request.is_prefetch).then(|| self.request.client.viewer.into());
        let store = &self.fetcher.store;
        if known.is_none()
            && self.failed_on_disk != Some(index)
            && let Some(plan) = store.plan_disk_read(&self.object, &self.rest, viewer)
        {
            self.report_to_placement(index, true);
            self.read_ahead(index.plus(1));
            return CurrentSlice::OnDisk(plan);
        }
        let whole = known.filter(|slice| slice.complete_bytes().is_some());
        let must_wait = whole.is_none();
        let slice = whole.unwrap_or_else(|| self.get_or_fetch(index));
        if let Some(viewer) = viewer {
            let store = &self.fetcher.store;
            store.note_read(&self.object, index, &slice, viewer, offset);
        }
        self.report_to_placement(index, must_wait);
        self.read_ahead(index.plus(1));
        CurrentSlice::InMemory {
            slice,
            was_fetched: self.is_new || was_read_ahead || must_wait,
        }
    }

    fn report_to_placement(&mut self, index: SliceIndex, is_in_flight: bool) {
        let Some(placement) = &self.fetcher.placement else {
            return;
        };
        let previous = self.last_reported.replace(index);
        if previous == Some(index) {
            return;
        }
        if !self.request.is_prefetch {
            let span = self.rest.start..self.rest.end.min(self.object.slicing.start(index.plus(1)));
            placement.viewed(&self.request, &self.object, span, previous.is_none());
        } else if !is_in_flight {
            // A prefetch wants the slice placed, and so far it may only be transient.
            placement.slice_arrived(&self.request, &self.object, index, Source::Memory);
        }
    }

    fn read_ahead(&mut self, next: SliceIndex) {
        let slicing = self.object.slicing;
        let end = next
            .plus(slicing.count(self.readahead))
            .min(slicing.indices(&self.rest).end);
        self.readahead_next = self.readahead_next.max(next);
        while self.readahead_next < end {
            let index = self.readahead_next;
            let must_fetch = match self.object.slice(index) {
                Some(slice) => slice.complete_bytes().is_none(),
                None => !self.fetcher.store.is_on_disk(&self.object, index),
            };
            if must_fetch {
                let Some(permit) = self.fetcher.store.memory.read_ahead_permit(slicing.size) else {
                    return;
                };
                let slice = self.get_or_fetch(index);
                self.ahead.push_back((index, slice, permit));
            }
            self.readahead_next = index.plus(1);
        }
    }

    /// The slice at `index`. If no fill is bringing it, this starts one.
    fn get_or_fetch(&mut self, index: SliceIndex) -> Arc<Slice> {
        let slicing = self.object.slicing;
        let must_hold = self.request.may_expire();
        let is_absent = matches!(self.object.slice_state(index), SliceState::Absent);
        let until = if must_hold && is_absent {
            self.end_of_held_fill(index)
        } else {
            slicing
                .indices(&self.rest)
                .end
                .min(self.fetcher.fill_limit(&self.object, index))
        };
        let demand = Demand {
            index,
            until,
            reader: &self.progress,
            must_hold,
        };
        let (slice, guard) = self.fetcher.store.get_or_claim(&self.object, demand);
        if let Some(guard) = guard {
            // A running fill needs no more, since the origin keeps the connection full.
            self.readahead = (self.readahead + FIRST_READAHEAD).min(MAX_READAHEAD);
            let failed_on_disk = self.failed_on_disk.map(|index| slicing.start(index));
            Miss::new(&self.fetcher, &self.request).fetch_bytes(guard, failed_on_disk);
        }
        slice
    }

    /// A held fill ends before stored slices only if they are many, or the last that are wanted.
    fn end_of_held_fill(&self, first: SliceIndex) -> SliceIndex {
        let slicing = self.object.slicing;
        let wanted_end = slicing.indices(&self.rest).end;
        let mut end = first;
        for index in self.slices_ahead(first) {
            if !self.is_stored(index) {
                end = index.plus(1);
            } else if index >= end.plus(slicing.count(MAX_READ_THROUGH))
                || index.plus(1) == wanted_end
            {
                return end;
            }
        }
        wanted_end
    }
}
