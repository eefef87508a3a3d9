//! Serves other nodes' queries and fetches, with bytes that this node holds or is getting from the
//! origin. Such a fetch never makes this node ask the origin, and never waits on another peer. Only
//! a request to the key's home does: see `home_server`.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt};
use http::{HeaderMap, StatusCode};
use tokio::time::timeout;

use super::fetcher::Fetcher;
use super::in_flight::{CollapseKey, LeaderProgress};
use crate::http_cache::{BodyRange, Key, RequestDirectives, Span, Usability, WantedCopy};
use crate::overlay::FillSource;
use crate::plan::HomeResult;
use crate::store::{Delivery, ObjectPin, SliceState, Viewer};
use crate::telemetry::Causes;
use crate::wire::{Frame, ObjectRequest, PeerResponseHead};

const MIN_KEEPALIVE: Duration = Duration::from_millis(10);
/// How long a fill's query is waited for, to see whether the fill turns to the origin.
const DECISION_TIMEOUT: Duration = Duration::from_millis(500);

/// How far the response to a peer's fetch has got.
enum Sending {
    Head(Box<ObjectRequest>),
    Body(ObjectPin, Span),
    Done,
}

/// The peer that a response is for. Each fetch counts as a viewer of its own.
#[derive(Clone, Copy)]
struct PeerReader {
    viewer: Viewer,
    delivery: Delivery,
}

impl Sending {
    fn rest_of(object: ObjectPin, span: Span) -> Self {
        if span.is_empty() {
            Self::Done
        } else {
            Self::Body(object, span)
        }
    }
}

impl Fetcher {
    /// Whether this node should offer what a query asks for.
    pub async fn holds(&self, request: &ObjectRequest) -> bool {
        let Some(object) = self.copy_for(request).await else {
            return false;
        };
        let span = span_for(&object, request);
        if span.is_empty() {
            return true;
        }
        let first = object.slicing.index(span.start);
        match object.slice_state(first) {
            SliceState::Present => true,
            SliceState::InFlight(source) if source.borrow().may_be_followed() => true,
            SliceState::InFlight(_) | SliceState::Absent => self.store.is_on_disk(&object, first),
        }
    }

    /// The stored object that a peer may have.
    async fn copy_for(&self, request: &ObjectRequest) -> Option<ObjectPin> {
        if !self.store.purges.has_reached(request.purges) {
            return None;
        }
        let object = self
            .store
            .get(&request.key, &request.headers.to_headers()?)
            .await?;
        let head = object.head();
        let is_wanted = match request.copy {
            WantedCopy::Fresh { .. } => {
                is_fresh(&object)
                    || (request.takes_stale_head && object.version.has_strong_validator())
            }
            WantedCopy::Of(version) => version == object.version,
        };
        let is_current = is_current(&object, request);
        let is_understood = request.takes_weak_etag
            || request.copy == WantedCopy::Of(object.version)
            || !object.version.uses_weak_etag(&head);
        let is_shared =
            !object.is_head_only && !head.vary_key.varies_on_credentials() && is_understood;
        if is_wanted && is_current && is_shared && object.can_supply(&span_for(&object, request)) {
            Some(object)
        } else {
            None
        }
    }

    /// The frames that answer a peer's fetch, with no gap longer than `keepalive`.
    pub fn serve_peer(
        self: Arc<Self>,
        request: ObjectRequest,
        keepalive: Duration,
        delivery: Delivery,
    ) -> impl Stream<Item = Frame> {
        let peer = PeerReader {
            viewer: Viewer::unknown(),
            delivery,
        };
        let start = Sending::Head(Box::new(request));
        let frames = stream::unfold((self, start), move |(fetcher, sending)| async move {
            let (frame, next) = match sending {
                Sending::Head(request) => fetcher
                    .head_frame(&request)
                    .await
                    .unwrap_or((Frame::End, Sending::Done)),
                Sending::Body(object, span) => fetcher.body_frame(object, span, peer).await,
                Sending::Done => return None,
            };
            Some((frame, (fetcher, next)))
        });
        with_keepalives(frames, keepalive)
    }

    async fn head_frame(&self, request: &ObjectRequest) -> Option<(Frame, Sending)> {
        let object = match self.copy_for(request).await {
            Some(object) => object,
            None => {
                let _pin = self
                    .wait_for_leader(&request.key, &request.headers.to_headers()?)
                    .await;
                self.copy_for(request).await?
            }
        };
        let head = response_head(&object, span_for(&object, request), None);
        let span = head.body_range.span.clone();
        Some((Frame::Head(Box::new(head)), Sending::rest_of(object, span)))
    }

    /// Waits for a miss of this node's own to get its headers, unless that miss turns to a peer.
    async fn wait_for_leader(&self, key: &Key, headers: &HeaderMap) -> Option<ObjectPin> {
        let mut leader =
            self.in_flight
                .leader(&CollapseKey::new(&self.store, key, headers, false))?;
        let is_over = |progress: &LeaderProgress| {
            !matches!(
                progress,
                LeaderProgress::Fetching(FillSource::Undecided | FillSource::Origin)
            )
        };
        match &*leader.progress.wait_for(is_over).await.ok()? {
            LeaderProgress::Cached(cached) => Some(cached.object.clone()),
            _ => None,
        }
    }

    async fn body_frame(
        &self,
        object: ObjectPin,
        span: Span,
        peer: PeerReader,
    ) -> (Frame, Sending) {
        let is_complete = || object.length().is_some_and(|length| span.start >= length);
        let mut bytes = Bytes::new();
        if !is_complete() {
            bytes = self
                .bytes_for_peer(&object, &span, peer)
                .await
                .unwrap_or_default();
        }
        if bytes.is_empty() {
            return (
                if is_complete() {
                    Frame::Complete
                } else {
                    Frame::End
                },
                Sending::Done,
            );
        }
        bytes.truncate((span.end - span.start).min(bytes.len() as u64) as usize);
        self.metrics.supplied_bytes.inc_by(bytes.len() as u64);
        let rest = span.start + bytes.len() as u64..span.end;
        (Frame::Data(bytes), Sending::rest_of(object, rest))
    }

    async fn bytes_for_peer(
        &self,
        object: &ObjectPin,
        span: &Span,
        peer: PeerReader,
    ) -> Option<Bytes> {
        let index = object.slicing.index(span.start);
        let offset = (span.start - object.slicing.start(index)) as usize;
        let state = object.slice_state(index);
        if !matches!(state, SliceState::Present)
            && let Some(plan) = self.store.plan_disk_read(object, span, Some(peer.viewer))
        {
            let retention = self.first_retention(object);
            match self
                .store
                .read_disk(object, span, plan, peer.delivery, retention)
                .await
            {
                Ok(bytes) => return Some(bytes),
                Err(cause) => {
                    tracing::debug!("cannot read {} for a peer: {}", object.key, Causes(&cause))
                }
            }
        }
        if let SliceState::InFlight(mut source) = state {
            let _ = timeout(
                DECISION_TIMEOUT,
                source.wait_for(|source| *source != FillSource::Undecided),
            )
            .await;
        }
        let slice = object.slice_for_peer(index)?;
        // Asked for now, the next slice arrives while this one is sent.
        if index.plus(1) < object.slicing.indices(span).end {
            object.slice_for_peer(index.plus(1));
        }
        self.store
            .note_read(object, index, &slice, peer.viewer, offset);
        slice.read(offset).await.ok()
    }
}

/// Adds frames so that no gap between two is longer than `keepalive`.
pub(super) fn with_keepalives(
    frames: impl Stream<Item = Frame>,
    keepalive: Duration,
) -> impl Stream<Item = Frame> {
    stream::unfold(Box::pin(frames), move |mut frames| async move {
        let frame = timeout(keepalive.max(MIN_KEEPALIVE), frames.next())
            .await
            .unwrap_or(Some(Frame::Idle))?;
        Some((frame, frames))
    })
}

/// The head frame of a response that is to hold `span`.
pub(super) fn response_head(
    object: &ObjectPin,
    mut span: Span,
    home: Option<HomeResult>,
) -> PeerResponseHead {
    // The length may have become known since the span was chosen.
    let total = object.length();
    span.end = span.end.min(total.unwrap_or(u64::MAX));
    PeerResponseHead {
        head: object.head().to_serialized(SystemTime::now()),
        version: object.version,
        body_range: BodyRange { span, total },
        home,
    }
}

/// Whether the origin has confirmed an object since the requester learnt that it had changed.
pub(super) fn is_current(object: &ObjectPin, request: &ObjectRequest) -> bool {
    let unchecked = object
        .head()
        .freshness
        .validated_at
        .elapsed()
        .unwrap_or_default();
    request
        .checked_within_ms
        .is_none_or(|most| unchecked.as_millis() as u64 <= most)
}

fn is_fresh(object: &ObjectPin) -> bool {
    object
        .head()
        .freshness
        .usability(&RequestDirectives::default(), SystemTime::now())
        == Usability::Fresh
}

/// The bytes of an object that answer a peer's request. An empty span stands for the head alone.
pub(super) fn span_for(object: &ObjectPin, request: &ObjectRequest) -> Span {
    let length = object.length();
    if let WantedCopy::Fresh { held } = request.copy {
        if held == Some(object.version) || (request.takes_stale_head && !is_fresh(object)) {
            return 0..0;
        }
        // Only a 200 of known length is served in ranges.
        if length.is_none() || object.head().status != StatusCode::OK {
            return 0..length.unwrap_or(u64::MAX);
        }
    }
    let end = request.span.end.min(length.unwrap_or(u64::MAX));
    request.span.start.min(end)..end
}
