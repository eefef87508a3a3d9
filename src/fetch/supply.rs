//! What this node gives its peers: bytes that it holds, or that it is getting from the origin. A
//! peer's request never makes it ask the origin, and never waits on another peer.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt};
use http::HeaderMap;
use tokio::time::timeout;

use super::Fetcher;
use super::peers::PeerFetchOptions;
use super::request::CacheRequest;
use crate::http_cache::{
    BodyRange, Key, RequestDirectives, SliceIndex, Span, Usability, VaryKey, WantedCopy,
};
use crate::overlay::{FillSource, NodeName};
use crate::store::{ObjectPin, SliceState};
use crate::wire::{Frame, ObjectRequest, PeerResponseHead};

const LEAST_PULSE: Duration = Duration::from_millis(10);
/// How long a fill's query is waited for, to see whether the fill turns to the origin.
const DECISION_TIMEOUT: Duration = Duration::from_millis(500);
/// Beyond a few times the origin's usual delay: how long a live peer may go without giving a head.
const HEAD_TIMEOUT: Duration = Duration::from_millis(750);
/// The same for the next bytes of a body whose length is known.
const BODY_TIMEOUT: Duration = Duration::from_secs(3);

enum Supply {
    Asked(Box<ObjectRequest>),
    Sending(ObjectPin, Span),
    Over,
}

impl PeerFetchOptions {
    /// For a peer that has said that it holds the bytes.
    pub(super) fn for_bytes_at_hand(want: ObjectRequest) -> Self {
        let (spent, pointers, within, origin) = Default::default();
        let [head_timeout, body_timeout, live_timeout] = [BODY_TIMEOUT; 3];
        Self {
            want,
            spent,
            pointers,
            within,
            origin,
            head_timeout,
            body_timeout,
            live_timeout,
        }
    }
}

impl Fetcher {
    pub(super) fn want(
        &self,
        key: &Key,
        headers: &HeaderMap,
        span: Span,
        copy: WantedCopy,
    ) -> ObjectRequest {
        let since = |time: SystemTime| time.elapsed().unwrap_or_default().as_millis() as u64;
        ObjectRequest {
            key: key.clone(),
            headers: VaryKey::headers_for_peers(headers),
            span,
            copy,
            purges: self.store.purges.cursor(),
            checked_within_ms: self.store.outdated_before(key).map(since),
            takes_stale_head: false,
        }
    }

    /// Sets the deadlines for a want by how quick the origin is.
    pub(super) fn options(
        &self,
        request: &CacheRequest,
        want: ObjectRequest,
        spent: Vec<NodeName>,
    ) -> PeerFetchOptions {
        let origin = request.origin.delay(&request.key);
        let slack = 3 * origin.usual().unwrap_or(HEAD_TIMEOUT);
        let head_timeout = if request.may_block() {
            request.origin.timeout_for(request)
        } else {
            HEAD_TIMEOUT + slack
        };
        let (body_timeout, live_timeout) = (BODY_TIMEOUT + slack, request.origin.timeout());
        let pointers = self
            .placement
            .as_ref()
            .map(|it| it.pointers(&want.key, want.span.start))
            .unwrap_or_default();
        PeerFetchOptions {
            want,
            spent,
            pointers,
            within: None,
            origin,
            head_timeout,
            body_timeout,
            live_timeout,
        }
    }

    /// Whether this node should offer what a query wants.
    pub async fn holds(&self, want: &ObjectRequest) -> bool {
        let Some(object) = self.copy_for(want).await else {
            return false;
        };
        let span = span_for(&object, want);
        let first = object.slicing.index(span.start);
        let is_at_hand = || match object.slice_state(first) {
            SliceState::Present => true,
            SliceState::InFlight(fill_source) if fill_source.borrow().may_be_followed() => true,
            SliceState::InFlight(_) | SliceState::Absent => self.store.is_on_disk(&object, first),
        };
        span.is_empty() || is_at_hand()
    }

    async fn copy_for(&self, want: &ObjectRequest) -> Option<ObjectPin> {
        self.store.purges.has_reached(want.purges).then_some(())?;
        let object = self
            .store
            .get(&want.key, &want.headers.to_headers()?)
            .await?;
        let (head, now) = (object.head(), SystemTime::now());
        let is_wanted = match want.copy {
            WantedCopy::Fresh { .. } => {
                is_fresh(&object) || (want.takes_stale_head && object.version.is_validated())
            }
            WantedCopy::Of(version) => version == object.version,
        };
        let unchecked_ms = now
            .duration_since(head.freshness.checked)
            .unwrap_or_default()
            .as_millis() as u64;
        let is_current = want
            .checked_within_ms
            .is_none_or(|most| unchecked_ms <= most);
        let is_shared = !object.is_head_only && !head.vary_key.is_personal();
        (is_wanted && is_current && is_shared && object.can_supply(&span_for(&object, want)))
            .then_some(object)
    }

    /// The frames that answer a fetch, with no gap longer than `pulse`.
    pub fn supply(
        self: Arc<Self>,
        want: ObjectRequest,
        pulse: Duration,
    ) -> impl Stream<Item = Frame> {
        let frames = stream::unfold(
            (self, Supply::Asked(Box::new(want))),
            |(fetcher, supply)| async move {
                let (frame, next) = match supply {
                    Supply::Asked(want) => fetcher
                        .begin_supply(&want)
                        .await
                        .unwrap_or((Frame::End, Supply::Over)),
                    Supply::Sending(object, span) => fetcher.continue_supply(object, span).await,
                    Supply::Over => return None,
                };
                Some((frame, (fetcher, next)))
            },
        );
        stream::unfold(Box::pin(frames), move |mut frames| async move {
            let frame = timeout(pulse.max(LEAST_PULSE), frames.next())
                .await
                .unwrap_or(Some(Frame::Idle))?;
            Some((frame, frames))
        })
    }

    async fn begin_supply(&self, want: &ObjectRequest) -> Option<(Frame, Supply)> {
        let object = match self.copy_for(want).await {
            Some(object) => object,
            None => {
                let _kept = self
                    .follow_opening(&want.key, &want.headers.to_headers()?)
                    .await;
                self.copy_for(want).await?
            }
        };
        let body_range = BodyRange {
            span: span_for(&object, want),
            total: object.length(),
        };
        // The length may have become known in between.
        let span = body_range.span.start
            ..body_range
                .span
                .end
                .min(body_range.total.unwrap_or(u64::MAX));
        let (head, body_range) = (
            object.head().to_portable(SystemTime::now()),
            BodyRange {
                span: span.clone(),
                ..body_range
            },
        );
        let frame = Frame::Head(Box::new(PeerResponseHead {
            head,
            version: object.version,
            body_range,
        }));
        Some((
            frame,
            if span.is_empty() {
                Supply::Over
            } else {
                Supply::Sending(object, span)
            },
        ))
    }

    async fn continue_supply(&self, object: ObjectPin, span: Span) -> (Frame, Supply) {
        let is_complete = || object.length().is_some_and(|length| span.start >= length);
        let bytes = if is_complete() {
            None
        } else {
            self.bytes_for_peer(&object, &span).await
        };
        let Some(mut bytes) = bytes.filter(|bytes| !bytes.is_empty()) else {
            return (
                if is_complete() {
                    Frame::Complete
                } else {
                    Frame::End
                },
                Supply::Over,
            );
        };
        bytes.truncate((span.end - span.start).min(bytes.len() as u64) as usize);
        self.metrics.supplied_bytes.inc_by(bytes.len() as u64);
        let rest = span.start + bytes.len() as u64..span.end;
        (
            Frame::Data(bytes),
            if rest.is_empty() {
                Supply::Over
            } else {
                Supply::Sending(object, rest)
            },
        )
    }

    async fn bytes_for_peer(&self, object: &ObjectPin, span: &Span) -> Option<Bytes> {
        let index = object.slicing.index(span.start);
        let offset = (span.start - object.slicing.start(index)) as usize;
        let trail = object.slice_state(index);
        if !matches!(trail, SliceState::Present)
            && let Some(disk) = &self.store.disk
            && let Some(bytes) = disk.load_slice(object, index).await
        {
            return Some(bytes.slice(offset.min(bytes.len())..));
        }
        if let SliceState::InFlight(mut fill_source) = trail {
            let _ = timeout(
                DECISION_TIMEOUT,
                fill_source.wait_for(|fill_source| *fill_source != FillSource::Undecided),
            )
            .await;
        }
        let slice = object.follow(index)?;
        // Asked for now, the next slice arrives while this one is sent.
        Some(index.plus(1))
            .filter(|&next| next < SliceIndex(object.slicing.count(span.end)))
            .and_then(|next| object.follow(next));
        slice.read(offset).await.ok()
    }
}

fn is_fresh(object: &ObjectPin) -> bool {
    object
        .head()
        .freshness
        .usability(&RequestDirectives::default(), SystemTime::now())
        == Usability::Fresh
}

/// The bytes of an object that answer a want.
fn span_for(object: &ObjectPin, want: &ObjectRequest) -> Span {
    match (want.copy, object.length()) {
        (WantedCopy::Fresh { held }, _)
            if held == Some(object.version) || (want.takes_stale_head && !is_fresh(object)) =>
        {
            0..0
        }
        (WantedCopy::Fresh { .. }, None) => 0..u64::MAX,
        // Only a 200 is served in ranges.
        (WantedCopy::Fresh { .. }, Some(length))
            if object.head().status != http::StatusCode::OK =>
        {
            0..length
        }
        (_, length) => {
            let end = want.span.end.min(length.unwrap_or(u64::MAX));
            want.span.start.min(end)..end
        }
    }
}
