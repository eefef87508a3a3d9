//! Reads a span of an object for one viewer. Its demand starts fills and paces them. It reads ahead of
//! the viewer, and further each time that the viewer has to wait.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::fetcher::Fetcher;
use super::miss::Miss;
use super::request::CacheRequest;
use crate::http_cache::{SliceIndex, Span};
use crate::plan::{ErrorKind, FetchError, MIN_FETCH};
use crate::store::{Charge, ObjectPin, Slice};
use crate::telemetry::{Causes, Source};

const FIRST_READAHEAD: u64 = 2 << 20;
const MAX_READAHEAD: u64 = 16 << 20;
/// How many fills in a row may stop short of the reader's next byte.
const MAX_ABANDONED: u32 = 8;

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
}

/// The slice that a reader is partway through.
struct CurrentSlice {
    slice: Arc<Slice>,
    /// This viewer had a part in fetching it, so its bytes do not count as a memory hit.
    was_fetched: bool,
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
        }
    }

    /// Goes on to another span of the same object.
    pub fn seek(&mut self, span: Span) {
        self.rest = span;
        self.current = None;
        self.ahead.clear();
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
            let mut bytes = match current.slice.read(offset).await {
                Ok(bytes) if bytes.is_empty() => continue,
                Ok(bytes) => bytes,
                Err(error) if error.kind == ErrorKind::Abandoned => continue,
                Err(error) => {
                    // The fill may have been another viewer's.
                    self.request.log().note(error.kind.label());
                    return Err(error);
                }
            };
            bytes.truncate((self.rest.end - self.rest.start).min(bytes.len() as u64) as usize);
            self.rest.start += bytes.len() as u64;
            self.source = match current.slice.source() {
                Some(source) if current.was_fetched => source,
                _ => Source::Memory,
            };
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

    /// Moves to slice `index`, which the viewer reads from `offset`.
    fn enter(&mut self, index: SliceIndex, offset: usize) -> CurrentSlice {
        let read_ahead = self
            .ahead
            .pop_front_if(|(first, ..)| *first == index)
            .map(|(_, slice, _)| slice);
        let was_read_ahead = read_ahead.is_some();
        let whole = read_ahead
            .or_else(|| self.object.slice(index))
            .filter(|slice| slice.complete_bytes().is_some());
        let must_wait = whole.is_none();
        if must_wait {
            self.readahead = (self.readahead + self.object.slicing.size).min(MAX_READAHEAD);
        }
        let slice = whole.unwrap_or_else(|| self.get_or_fetch(index));
        if !self.request.is_prefetch {
            self.fetcher
                .store
                .note_read(&slice, self.request.client.viewer.into(), offset);
        }
        self.report_to_placement(index, must_wait);
        self.read_ahead(index.plus(1));
        CurrentSlice {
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
            if self
                .object
                .slice(index)
                .is_none_or(|slice| slice.complete_bytes().is_none())
            {
                let Some(permit) = self.fetcher.store.memory.read_ahead_permit(slicing.size) else {
                    return;
                };
                self.ahead
                    .push_back((index, self.get_or_fetch(index), permit));
            }
            self.readahead_next = index.plus(1);
        }
    }

    /// The slice at `index`. If no fill is bringing it, this starts one.
    fn get_or_fetch(&self, index: SliceIndex) -> Arc<Slice> {
        let slicing = self.object.slicing;
        let until = index
            .plus(slicing.count(MIN_FETCH.max(2 * self.readahead)))
            .min(slicing.indices(&self.rest).end)
            .min(self.fetcher.fill_limit(&self.object, index));
        let (slice, guard) = self.fetcher.store.get_or_claim(&self.object, index, until);
        if let Some(guard) = guard {
            Miss::new(&self.fetcher, &self.request).fetch_bytes(guard);
        }
        slice
    }
}
