//! Writes bytes into an object's slices, at the pace of its readers. Where the bytes come from is the
//! planner's decision: a fill only says what it lacks.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use prometheus::IntGauge;
use tokio::time::Instant;

use super::fetcher::Fetcher;
use super::origin::Received;
use super::request::CacheRequest;
use super::upstream_body::UpstreamBody;
use crate::http_cache::{SliceIndex, Span};
use crate::overlay::FillSource;
use crate::plan::{BodyError, ErrorKind, Event, FetchError, Invalidation};
use crate::store::{Admission, FillGuard, FillStep, Object, Retention, SliceWriter};
use crate::telemetry::Source;

/// How far ahead a request looks for a slice that the disk has.
const DISK_LOOKAHEAD_SLICES: u64 = 4096;
/// A peer's bytes come in a burst. The viewer is sent this many before the rest are stored.
const FIRST_BYTES_FROM_PEER: usize = 8 << 10;

/// The filling of one range of slices. It belongs to the cache, not to the viewer who caused it.
pub(super) struct Fill {
    fetcher: Arc<Fetcher>,
    request: Arc<CacheRequest>,
    /// The slice being written. It is declared before the guard so that it is dropped first.
    writer: Option<SliceWriter>,
    guard: FillGuard,
    body: Option<UpstreamBody>,
    has_read: bool,
    is_widened: bool,
    is_over: bool,
    _active: ActiveFill,
}

/// Counts in `spancast_fills_active` for as long as it exists.
struct ActiveFill(IntGauge);

impl Drop for ActiveFill {
    fn drop(&mut self) {
        self.0.dec();
    }
}

/// How the writing of one slice ended.
enum Written {
    /// It is whole, and its last bytes came from this source.
    Whole(Source),
    Interrupted(Event),
    /// Nobody wants it from this fill any more.
    Unwanted,
}

impl Fill {
    /// `body` is a response that is already bringing the guard's slices.
    pub fn new(
        fetcher: &Arc<Fetcher>,
        request: &Arc<CacheRequest>,
        mut guard: FillGuard,
        body: Option<UpstreamBody>,
    ) -> Self {
        if request.may_expire() {
            guard.hold();
        }
        if let Some(body) = &body {
            guard.set_fill_source(if body.source() == Source::Origin {
                FillSource::Origin
            } else {
                FillSource::Peer
            });
        }
        fetcher.metrics.fills_active.inc();
        Self {
            fetcher: fetcher.clone(),
            request: request.clone(),
            writer: None,
            guard,
            body,
            has_read: false,
            is_widened: false,
            is_over: false,
            _active: ActiveFill(fetcher.metrics.fills_active.clone()),
        }
    }

    pub fn object(&self) -> &Arc<Object> {
        self.guard.object()
    }

    pub fn set_source(&self, source: FillSource) {
        self.guard.set_fill_source(source);
    }

    /// Leaves the bytes from `offset` on to other fills.
    pub fn stop_at(&mut self, offset: u64) {
        self.guard
            .shorten(SliceIndex(self.object().slicing.count(offset)));
    }

    /// Writes slices until it needs the planner, or returns `None` when there is no more to write.
    pub async fn receive(&mut self) -> Option<Event> {
        while !self.is_over {
            let mut writer = match self.writer.take() {
                Some(writer) => writer,
                None => self.next_writer().await?,
            };
            match self.write_slice(&mut writer).await {
                Written::Whole(source) => self.finish_slice(writer, source),
                Written::Interrupted(event) => {
                    writer.publish();
                    writer.record_digest(false);
                    self.writer = Some(writer);
                    return Some(event);
                }
                Written::Unwanted => {
                    writer.publish();
                    writer.record_digest(false);
                    return None;
                }
            }
        }
        None
    }

    /// Waits until a reader wants the next slice.
    async fn next_writer(&mut self) -> Option<SliceWriter> {
        loop {
            match self.guard.next_slice().await {
                FillStep::Write(writer)
                    if writer.position() < self.object().length().unwrap_or(u64::MAX) =>
                {
                    return Some(writer);
                }
                FillStep::Write(_) | FillStep::Stop => return None,
                FillStep::Skip => {}
            }
        }
    }

    async fn write_slice(&mut self, writer: &mut SliceWriter) -> Written {
        let mut source = Source::Peer;
        while writer.remaining() > 0 {
            let position = writer.position();
            let Some(body) = self
                .body
                .as_mut()
                .filter(|body| body.rest().contains(&position))
            else {
                return self.need_bytes(writer.index(), position);
            };
            source = body.source();
            let is_start_of_burst = source == Source::Peer && !self.has_read;
            self.has_read = true;
            let limit = if is_start_of_burst {
                FIRST_BYTES_FROM_PEER
            } else {
                usize::MAX
            };
            let written = match read_for(writer, body, limit).await {
                Ok(Some(Received::InPlace(count))) => {
                    writer.advance(count, source);
                    Ok(())
                }
                Ok(Some(Received::Bytes(bytes))) => writer
                    .append(&bytes, source)
                    .map_err(|cause| BodyError::Other(FetchError::local(cause))),
                Ok(None) if self.object().length().is_none() => {
                    self.object().set_length(position);
                    self.is_over = true;
                    Ok(())
                }
                Ok(None) => Err(BodyError::Other(FetchError::new(
                    ErrorKind::OriginBroken,
                    "the body ended early",
                ))),
                Err(error) => Err(error),
            };
            if let Err(error) = written {
                self.body = None;
                return Written::Interrupted(Event::BodyFailed { error, position });
            }
            if writer.remaining() > 0 && self.guard.has_no_readers() {
                return Written::Unwanted;
            }
            if is_start_of_burst && writer.remaining() > 0 {
                writer.publish();
                tokio::task::yield_now().await;
            }
        }
        Written::Whole(source)
    }

    /// `position` lies in slice `index`.
    fn need_bytes(&mut self, index: SliceIndex, position: u64) -> Written {
        let object = self.object();
        let is_on_disk =
            position == object.slicing.start(index) && self.fetcher.store.is_on_disk(object, index);
        // Its readers will turn to the other fill, and the origin sends the object once.
        if !is_on_disk && self.guard.is_covered(index) {
            return Written::Unwanted;
        }
        if !self.request.may_expire() {
            self.guard
                .shorten(self.fetcher.fill_limit(self.guard.object(), index));
        }
        Written::Interrupted(Event::NeedBytes {
            missing: self.missing(index, position),
            is_on_disk,
        })
    }

    /// The rest of the fill's range, up to the next slice that the disk has.
    fn missing(&self, index: SliceIndex, position: u64) -> Span {
        let store = &self.fetcher.store;
        let object = self.object();
        let next = index.plus(1);
        let mut end = self.guard.rest().end.max(next);
        if store.disk.is_some() && object.is_seekable() && !self.request.may_expire() {
            end = (next.0..end.min(next.plus(DISK_LOOKAHEAD_SLICES)).0)
                .map(SliceIndex)
                .find(|&later| store.is_on_disk(object, later))
                .unwrap_or(end);
        }
        position
            ..store
                .slicing
                .start(end)
                .min(object.length().unwrap_or(u64::MAX))
    }

    /// Takes the slice that [`Event::NeedBytes`] named from the disk.
    pub async fn read_disk(&mut self) -> Result<(), FetchError> {
        let (Some(disk), Some(writer)) = (&self.fetcher.store.disk, &mut self.writer) else {
            return Err(FetchError::local("no slice is waiting for the disk"));
        };
        let began = Instant::now();
        let bytes = disk
            .read_slice(self.guard.object(), writer.index())
            .await
            .map_err(FetchError::local)?;
        writer
            .append(&bytes, Source::Disk)
            .map_err(FetchError::local)?;
        if let Some(placement) = &self.fetcher.placement {
            placement.waited_for_disk(began.elapsed());
        }
        if let Some(writer) = self.writer.take() {
            self.finish_slice(writer, Source::Disk);
        }
        Ok(())
    }

    /// Goes on with a new body.
    pub fn attach(&mut self, mut body: UpstreamBody) {
        let object = self.object().clone();
        if !object.version.has_strong_validator() {
            body.expect(object.digests(), object.slicing);
        }
        let is_whole_object =
            body.source() == Source::Origin && *body.rest() == (0..object.length().unwrap_or(0));
        self.body = Some(body);
        if self
            .writer
            .as_ref()
            .is_some_and(|writer| self.guard.is_covered(writer.index()))
        {
            self.is_over = true;
        } else if is_whole_object
            && !self.is_widened
            && object.version.has_strong_validator()
            && !object.ranges_work()
        {
            // The origin sends nothing less than the whole object, so this fill takes on all of it.
            self.is_widened = true;
            self.guard.extend_to_whole_object();
            if let Some(writer) = self.writer.take() {
                writer.abandon();
            }
        }
    }

    /// Under a placement, only what it places here goes to the disk.
    fn finish_slice(&mut self, writer: SliceWriter, source: Source) {
        let index = writer.index();
        let object = self.guard.object();
        let producer = self.request.origin.producer;
        if let Some(placement) = &self.fetcher.placement {
            writer.finish(producer, placement.first_retention(object));
            placement.slice_arrived(&self.request, object, index, source);
            return placement.save_to_disk();
        }
        let bytes = writer.finish(producer, Retention::Placed);
        let Some(disk) = self
            .fetcher
            .store
            .disk
            .as_ref()
            .filter(|_| source != Source::Disk)
        else {
            return;
        };
        let admission = if self.request.is_warming {
            Admission::Always
        } else {
            Admission::ByPolicy
        };
        disk.save_slice(object, index, bytes, admission);
    }

    /// Ends a fill that has nothing more to write. Fails if its body held more than it said.
    pub async fn finish(self) -> Result<(), Invalidation> {
        drop(self.writer);
        drop(self.guard);
        match self.body {
            Some(body) => {
                if body.overran().await {
                    Err(Invalidation::Overrun)
                } else {
                    Ok(())
                }
            }
            None => Ok(()),
        }
    }

    /// Gives `error` to the readers of its unfinished slices.
    pub fn fail(self, error: FetchError) {
        drop(self.writer);
        self.guard.fail(error);
    }
}

/// The writer's next bytes. Its readers are woken only once the body has nothing more at hand, since
/// one large write to a viewer costs much less than several small ones.
async fn read_for(
    writer: &mut SliceWriter,
    body: &mut UpstreamBody,
    limit: usize,
) -> Result<Option<Received>, BodyError> {
    let (position, remaining) = (writer.position(), writer.remaining().min(limit));
    let mut publisher = writer.publisher();
    let received = {
        let mut read = pin!(async {
            match writer.unwritten() {
                Some(space) => {
                    let length = space.len().min(limit);
                    body.read_into(position, &mut space[..length]).await
                }
                None => Ok(body.read(position, remaining).await?.map(Received::Bytes)),
            }
        });
        let mut has_yielded = false;
        poll_fn(|context| {
            let polled = read.as_mut().poll(context);
            if polled.is_pending() && publisher.is_some() && !has_yielded {
                // The body's connection may be another task, which is given one turn to read it.
                has_yielded = true;
                context.waker().wake_by_ref();
            } else if !matches!(polled, Poll::Ready(Ok(Some(_))))
                && let Some(publish) = publisher.take()
            {
                publish();
            }
            polled
        })
        .await
    };
    if publisher.is_none() {
        writer.mark_published();
    }
    received
}
