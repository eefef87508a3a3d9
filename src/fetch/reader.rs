//! Reads a span of an object for one viewer. Its demand starts fills and paces them, a window ahead
//! of the viewer; the window grows each time that the viewer has to wait.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::Fetcher;
use super::request::{CacheRequest, LEAST_RUN};
use crate::http_cache::{SliceIndex, Span};
use crate::store::{Charge, FillError, ObjectPin, Slice};
use crate::telemetry::Source;

const FIRST_WINDOW: u64 = 2 << 20;
const MAX_WINDOW: u64 = 16 << 20;
/// How many fills in a row may stop short of the reader's next byte.
const MAX_ABANDONED: u32 = 8;

pub struct Reader {
    fetcher: Arc<Fetcher>,
    request: Arc<CacheRequest>,
    object: ObjectPin,
    rest: Span,
    /// The slice being read, and whether this viewer had a part in fetching it.
    current: Option<(Arc<Slice>, bool)>,
    /// Slices that were fetched ahead, kept from eviction until the viewer gets to them.
    ahead: VecDeque<(SliceIndex, Arc<Slice>, Charge)>,
    /// The first slice that read-ahead has not looked at.
    horizon: SliceIndex,
    window: u64,
    is_new: bool,
    /// The last slice that a placement has been told of.
    told: Option<SliceIndex>,
    peeked: Option<Bytes>,
    /// Where the last bytes came from.
    source: Source,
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
        let (fetcher, request) = (fetcher.clone(), request.clone());
        let (current, ahead, horizon, told, peeked) = Default::default();
        let (window, source) = (FIRST_WINDOW, Source::Memory);
        Self {
            fetcher,
            request,
            object,
            rest: span,
            current,
            ahead,
            horizon,
            window,
            is_new,
            told,
            peeked,
            source,
        }
    }

    /// Goes on to another span of the same object.
    pub fn seek(&mut self, span: Span) {
        self.rest = span;
        (self.current, self.ahead, self.horizon, self.peeked) = Default::default();
    }

    /// Waits for the next bytes without taking them, and tells where they came from.
    pub async fn peek(&mut self) -> Result<Source, FillError> {
        self.peeked = self.read().await?;
        Ok(self.source)
    }

    /// The next bytes; `None` at the end of the span, or of an object that proved shorter.
    pub async fn next(&mut self) -> Result<Option<Bytes>, FillError> {
        let bytes = match self.peeked.take() {
            None => self.read().await?,
            peeked => peeked,
        };
        if let Some(bytes) = bytes.as_ref().filter(|_| !self.request.is_prefetch) {
            self.fetcher
                .metrics
                .counters
                .count_bytes(self.source, bytes.len());
        }
        Ok(bytes)
    }

    async fn read(&mut self) -> Result<Option<Bytes>, FillError> {
        let slicing = self.object.slicing;
        for _ in 0..MAX_ABANDONED {
            self.rest.end = self.rest.end.min(self.object.length().unwrap_or(u64::MAX));
            if self.rest.is_empty() {
                return Ok(None);
            }
            let index = slicing.index(self.rest.start);
            let offset = (self.rest.start - slicing.start(index)) as usize;
            let (slice, is_fetched) = self
                .current
                .take()
                .unwrap_or_else(|| self.enter(index, offset));
            let mut bytes = match slice.read(offset).await {
                Ok(bytes) if !bytes.is_empty() => bytes,
                Ok(_) | Err(FillError::Abandoned) => continue,
                Err(loss) => return Err(loss),
            };
            bytes.truncate((self.rest.end - self.rest.start).min(bytes.len() as u64) as usize);
            self.rest.start += bytes.len() as u64;
            self.source = slice
                .source()
                .filter(|_| is_fetched)
                .unwrap_or(Source::Memory);
            self.current = (slicing.index(self.rest.start) == index).then_some((slice, is_fetched));
            return Ok(Some(bytes));
        }
        Err(FillError::Failed)
    }

    fn enter(&mut self, index: SliceIndex, offset: usize) -> (Arc<Slice>, bool) {
        let fetched = self
            .ahead
            .pop_front_if(|(first, ..)| *first == index)
            .map(|(_, slice, _)| slice);
        let was_ahead = fetched.is_some();
        let whole = fetched
            .or_else(|| self.object.slice(index))
            .filter(|slice| slice.whole().is_some());
        let must_wait = whole.is_none();
        if must_wait {
            self.window = (self.window + self.object.slicing.size).min(MAX_WINDOW);
        }
        let slice = whole.unwrap_or_else(|| self.want(index));
        if !self.request.is_prefetch {
            self.fetcher
                .store
                .note_read(&slice, self.request.client.viewer.into(), offset);
        }
        self.tell_placement(index, must_wait);
        self.look_ahead(index.plus(1));
        (slice, self.is_new || was_ahead || must_wait)
    }

    fn tell_placement(&mut self, index: SliceIndex, is_coming: bool) {
        let Some(placement) = self
            .fetcher
            .placement
            .as_ref()
            .filter(|_| self.told != Some(index))
        else {
            return;
        };
        let span = self.rest.start..self.rest.end.min(self.object.slicing.start(index.plus(1)));
        let is_first = self.told.replace(index).is_none();
        if !self.request.is_prefetch {
            placement.viewed(&self.request, &self.object, span, is_first);
        } else if !is_coming {
            // A prefetch wants it kept, and it may only be in the window.
            placement.arrived(&self.request, &self.object, index, Source::Memory);
        }
    }

    fn look_ahead(&mut self, next: SliceIndex) {
        let slicing = self.object.slicing;
        let end = next
            .plus(slicing.count(self.window))
            .min(slicing.indices(&self.rest).end);
        self.horizon = self.horizon.max(next);
        while self.horizon < end {
            if self
                .object
                .slice(self.horizon)
                .is_none_or(|slice| slice.whole().is_none())
            {
                let Some(permit) = self.fetcher.store.memory.read_ahead_permit(slicing.size) else {
                    return;
                };
                self.ahead
                    .push_back((self.horizon, self.want(self.horizon), permit));
            }
            self.horizon = self.horizon.plus(1);
        }
    }

    fn want(&self, index: SliceIndex) -> Arc<Slice> {
        let slicing = self.object.slicing;
        let until = index
            .plus(slicing.count(LEAST_RUN.max(2 * self.window)))
            .min(slicing.indices(&self.rest).end);
        let until = until.min(self.fetcher.run_limit(&self.object, index));
        let (slice, claim) = self.fetcher.store.get_or_claim(&self.object, index, until);
        if let Some(claim) = claim {
            self.fetcher.start_fill(&self.request, claim, None);
        }
        slice
    }
}
