//! The task that fills a run of slices. It belongs to the cache, not to the viewer who caused it,
//! and takes each slice from the first that has it: the disk, a peer, the origin.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;

use super::feed::{BodyError, UpstreamBody};
use super::origin::OriginError;
use super::peers::PeerFetchResult;
use super::request::CacheRequest;
use super::{Fetcher, PlacementDriver};
use crate::http_cache::{SliceIndex, Span, WantedCopy};
use crate::overlay::{FillSource, NodeName};
use crate::store::{FillError, FillGuard, Object, PurgeState, Retention, SliceWriter, Step};
use crate::telemetry::Source;

/// The pauses before the origin is asked again for bytes that it failed to send.
const RETRY_PAUSES: [Duration; 3] = [
    Duration::ZERO,
    Duration::from_millis(100),
    Duration::from_millis(400),
];
/// This much progress renews those retries, if resuming costs no more than the bytes that are lacking.
const PROGRESS: u64 = 16 << 10;
/// How far ahead a request looks for a slice that the disk has. A run that began while its object was
/// growing has no end of its own.
const SLICES_IN_SIGHT: u64 = 4096;

struct Fill {
    fetcher: Arc<Fetcher>,
    request: Arc<CacheRequest>,
    object: Arc<Object>,
    claim: FillGuard,
    feed: Option<UpstreamBody>,
    /// The peers that have given out since the last bytes arrived.
    spent: Vec<NodeName>,
    failures: usize,
    failed_at: u64,
    is_widened: bool,
}

/// Why a fill ends before its run does.
enum FillStop {
    Done,
    Lost(FillError),
}

impl From<FillError> for FillStop {
    fn from(loss: FillError) -> Self {
        Self::Lost(loss)
    }
}

impl Fetcher {
    /// `feed` is a response that is already bringing the run.
    pub(super) fn start_fill(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        claim: FillGuard,
        feed: Option<UpstreamBody>,
    ) {
        if let Some(feed) = &feed {
            claim.set_fill_source(if feed.source() == Source::Origin {
                FillSource::Origin
            } else {
                FillSource::Peer
            });
        }
        let (fetcher, request, object) = (self.clone(), request.clone(), claim.object().clone());
        let fill = Fill {
            fetcher,
            request,
            object,
            claim,
            feed,
            spent: Vec::new(),
            failures: 0,
            failed_at: 0,
            is_widened: false,
        };
        let active = self.metrics.fills_active.clone();
        active.inc();
        tokio::spawn(async move {
            fill.run().await;
            active.dec();
        });
    }
}

impl Fill {
    async fn run(mut self) {
        let halt = loop {
            let filled = match self.claim.next_slice().await {
                Step::Write(writer) => self.fill_slice(writer).await,
                Step::Skip => Ok(()),
                Step::Stop => Err(FillStop::Done),
            };
            if let Err(halt) = filled {
                break halt;
            }
        };
        let Self {
            fetcher,
            object,
            claim,
            feed,
            ..
        } = self;
        if let FillStop::Lost(loss) = halt {
            tracing::warn!("cannot finish {}: {loss}", object.key);
            fetcher.metrics.fills_failed.inc();
            return claim.fail(loss);
        }
        drop(claim);
        if let Some(feed) = feed
            && feed.overran().await
        {
            tracing::warn!(
                "dropping {}: the origin sent more than the range that it stated",
                object.key
            );
            fetcher.store.invalidate_object(&object);
        }
    }

    async fn fill_slice(&mut self, mut writer: SliceWriter) -> Result<(), FillStop> {
        let (store, index) = (self.fetcher.store.clone(), writer.index());
        if self
            .object
            .length()
            .is_some_and(|length| writer.position() >= length)
        {
            return Err(FillStop::Done);
        }
        let began = Instant::now();
        if !self
            .feed
            .as_ref()
            .is_some_and(|feed| feed.rest().contains(&writer.position()))
            && let Some(disk) = &store.disk
            && let Some(bytes) = disk.load_slice(&self.object, index).await
        {
            writer
                .append(&bytes, Source::Disk)
                .map_err(|_| FillError::Failed)?;
            self.fetcher
                .placement
                .iter()
                .for_each(|placement| *placement.disk_wait.lock() += began.elapsed());
            self.finish(writer, Source::Disk).await;
            return Ok(());
        }
        let (mut has_ended, mut source) = (false, Source::Peer);
        while writer.remaining() > 0 {
            let position = writer.position();
            let Some(feed) = self
                .feed
                .as_mut()
                .filter(|feed| feed.rest().contains(&position))
            else {
                writer.publish();
                writer.record_digest(false);
                if !self.claim.is_covered(index) {
                    self.connect(index, position).await?;
                }
                // Its readers will turn to the other run, and the origin sends the object once.
                if self.claim.is_covered(index) {
                    return Err(FillStop::Done);
                }
                if self.widen() {
                    writer.abandon();
                    return Ok(());
                }
                continue;
            };
            source = feed.source();
            match read_for(&mut writer, feed).await {
                Ok(Some(bytes)) => {
                    self.spent.clear();
                    writer
                        .append(&bytes, source)
                        .map_err(|_| FillError::Failed)?;
                }
                Ok(None) if self.object.length().is_none() => {
                    self.object.set_length(position);
                    has_ended = true;
                }
                Ok(None) => {
                    self.recover(BodyError::Origin(OriginError::Broken), position)
                        .await?
                }
                Err(cause) => self.recover(cause, position).await?,
            }
            if writer.remaining() > 0 && self.claim.has_no_readers() {
                writer.record_digest(false);
                return Err(FillStop::Done);
            }
        }
        self.finish(writer, source).await;
        if has_ended {
            Err(FillStop::Done)
        } else {
            Ok(())
        }
    }

    /// Under a placement, only what it keeps goes to the disk.
    async fn finish(&mut self, writer: SliceWriter, source: Source) {
        let (index, producer) = (writer.index(), self.request.origin.producer);
        if let Some(placement) = &self.fetcher.placement {
            writer.finish(producer, PlacementDriver::first_retention(&self.object));
            placement.arrived(&self.request, &self.object, index, source);
            return placement.save().await;
        }
        let bytes = writer.finish(producer, Retention::Placed);
        if let Some(disk) = self
            .fetcher
            .store
            .disk
            .as_ref()
            .filter(|_| source != Source::Disk)
        {
            disk.save_slice(&self.object, index, bytes).await;
        }
    }

    /// Takes on the whole object if the origin has turned out to send nothing less. Tells whether it did.
    fn widen(&mut self) -> bool {
        let is_whole = |feed: &UpstreamBody| {
            feed.source() == Source::Origin
                && *feed.rest() == (0..self.object.length().unwrap_or(0))
        };
        let widens = !self.is_widened
            && self.object.version.is_validated()
            && !self.object.ranges_work()
            && self.feed.as_ref().is_some_and(is_whole);
        if widens {
            self.is_widened = true;
            self.claim.widen();
        }
        widens
    }

    /// Drops a feed that broke, and decides whether another may be tried.
    async fn recover(&mut self, cause: BodyError, position: u64) -> Result<(), FillError> {
        self.feed = None;
        match cause {
            BodyError::Peer(peer) => self.spent.push(peer),
            BodyError::Differs => return Err(self.fetcher.replaced(&self.object)),
            BodyError::Origin(OriginError::TimedOut) => return Err(FillError::TimedOut),
            BodyError::Origin(_) => {
                if self.object.is_seekable() && position >= self.failed_at + PROGRESS {
                    self.failures = 0;
                }
                let pause = RETRY_PAUSES.get(self.failures).ok_or(FillError::Failed)?;
                (self.failures, self.failed_at) = (self.failures + 1, position);
                tokio::time::sleep(*pause).await;
            }
        }
        Ok(())
    }

    /// Tries once to get a feed for the run from `position`, which lies in slice `index`.
    async fn connect(&mut self, index: SliceIndex, position: u64) -> Result<(), FillError> {
        self.ensure_unpurged()?;
        self.claim
            .shorten(self.fetcher.run_limit(&self.object, index));
        self.feed = self.ask_peers(index, position).await;
        if self.feed.is_none() {
            self.claim.set_fill_source(FillSource::Origin);
            match self
                .fetcher
                .refetch(&self.request, &self.object, self.lacking(index, position))
                .await?
            {
                Ok(feed) => self.feed = Some(feed),
                Err(error) => self.recover(BodyError::Origin(error), position).await?,
            }
        }
        // After a purge, the same validator may stand for other bytes.
        self.ensure_unpurged()
    }

    fn ensure_unpurged(&self) -> Result<(), FillError> {
        if self.fetcher.store.purge_state(&self.object) == PurgeState::Purged {
            Err(FillError::Purged)
        } else {
            Ok(())
        }
    }

    /// The bytes to ask for: the rest of the run, up to the first slice that the disk has.
    fn lacking(&self, index: SliceIndex, position: u64) -> Span {
        let (store, next) = (&self.fetcher.store, index.plus(1));
        let mut end = self.claim.rest().end.max(next);
        if store.disk.is_some() && self.object.is_seekable() {
            end = end.min(next.plus(SLICES_IN_SIGHT));
            end = (next.0..end.0)
                .map(SliceIndex)
                .find(|&later| store.is_on_disk(&self.object, later))
                .unwrap_or(end);
        }
        position
            ..store
                .slicing
                .start(end)
                .min(self.object.length().unwrap_or(u64::MAX))
    }

    async fn ask_peers(&mut self, index: SliceIndex, position: u64) -> Option<UpstreamBody> {
        let is_shared =
            self.object.version.is_validated() && !self.object.head().vary_key.is_personal();
        if !is_shared || self.claim.fill_source() == FillSource::Origin {
            return None;
        }
        let (CacheRequest { key, headers, .. }, copy) =
            (&*self.request, WantedCopy::Of(self.object.version));
        let want = self
            .fetcher
            .want(key, headers, self.lacking(index, position), copy);
        let peers = self.fetcher.peers.as_ref()?;
        let options = self
            .fetcher
            .options(&self.request, want, self.spent.clone());
        match peers
            .find(options, |fill_source| {
                self.claim.set_fill_source(fill_source)
            })
            .await
        {
            PeerFetchResult::Peer(supplied, feed) => {
                let lengths_agree = self
                    .object
                    .length()
                    .is_none_or(|length| supplied.body_range.total == Some(length));
                let head = supplied.head.to_head(SystemTime::now())?;
                let is_same = supplied.version == self.object.version
                    && !self
                        .fetcher
                        .store
                        .purges
                        .rejects_peer_copy(&self.object.key, &head);
                let may_share = !self
                    .object
                    .head()
                    .freshness
                    .visibility
                    .is_wider_than(head.freshness.visibility);
                (is_same && may_share && lengths_agree && feed.rest().contains(&position))
                    .then_some(())?;
                supplied
                    .body_range
                    .total
                    .into_iter()
                    .for_each(|length| self.object.set_length(length));
                Some(*feed)
            }
            PeerFetchResult::Nobody { until } => {
                if self.object.is_seekable() {
                    self.claim
                        .shorten(SliceIndex(self.object.slicing.count(until)));
                }
                None
            }
        }
    }
}

/// The writer's next bytes. Its readers are woken only once the feed has nothing more at hand, since
/// one large write to a viewer costs much less than several small ones.
async fn read_for(
    writer: &mut SliceWriter,
    feed: &mut UpstreamBody,
) -> Result<Option<Bytes>, BodyError> {
    let (mut read, mut has_had_a_turn) = (
        pin!(feed.read(writer.position(), writer.remaining())),
        false,
    );
    poll_fn(|context| {
        let polled = read.as_mut().poll(context);
        match polled {
            Poll::Ready(Ok(Some(_))) => {}
            // The feed's connection is another task, which is given one turn to read its socket.
            Poll::Pending
                if writer.has_unpublished() && !std::mem::replace(&mut has_had_a_turn, true) =>
            {
                context.waker().wake_by_ref();
            }
            Poll::Pending | Poll::Ready(_) => writer.publish(),
        }
        polled
    })
    .await
}
