//! What this node gives its peers: bytes that it holds, or that it is getting from the origin. A
//! peer's request never makes it ask the origin, and never waits on another peer.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt};
use http::HeaderMap;
use tokio::time::timeout;

use super::Fetcher;
use super::inquiry::Inquiry;
use super::peers::Errand;
use crate::overlay::{Leg, NodeName};
use crate::semantics::{Extent, Key, RequestDirectives, Selector, Span, Verdict};
use crate::store::{Lease, SliceIndex, Trail};
use crate::wire::{Frame, Supplied, Want, WantedCopy};

const LEAST_PULSE: Duration = Duration::from_millis(10);
/// How long a fill's query is waited for, to see whether the fill turns to the origin.
const DECISION_PATIENCE: Duration = Duration::from_millis(500);
/// Beyond a few times the origin's usual delay: how long a live peer may go without giving a head.
const HEAD_PATIENCE: Duration = Duration::from_millis(750);
/// The same for the next bytes of a body whose length is known.
const BODY_PATIENCE: Duration = Duration::from_secs(3);

enum Supply {
    Asked(Box<Want>),
    Sending(Lease, Span),
    Over,
}

impl Errand {
    /// For a peer that has said that it holds the bytes.
    pub(super) fn for_bytes_at_hand(want: Want) -> Self {
        let (spent, pointers, within, origin) = Default::default();
        let [head_patience, body_patience, live_patience] = [BODY_PATIENCE; 3];
        Self { want, spent, pointers, within, origin, head_patience, body_patience, live_patience }
    }
}

impl Fetcher {
    pub(super) fn want(&self, key: &Key, fields: &HeaderMap, span: Span, copy: WantedCopy) -> Want {
        let since = |time: SystemTime| time.elapsed().unwrap_or_default().as_millis() as u64;
        Want {
            key: key.clone(),
            fields: Selector::fields_for_peers(fields),
            span,
            copy,
            purges: self.store.purges.cursor(),
            checked_within_ms: self.store.outdated_before(key).map(since),
            takes_stale_head: false,
        }
    }

    /// Sets the deadlines for a want by how quick the origin is.
    pub(super) fn errand(&self, inquiry: &Inquiry, want: Want, spent: Vec<NodeName>) -> Errand {
        let origin = inquiry.origin.delay(&inquiry.key);
        let slack = 3 * origin.usual().unwrap_or(HEAD_PATIENCE);
        let head_patience =
            if inquiry.may_block() { inquiry.origin.patience_for(inquiry) } else { HEAD_PATIENCE + slack };
        let (body_patience, live_patience) = (BODY_PATIENCE + slack, inquiry.origin.patience());
        let pointers = self.placing.as_ref().map(|it| it.pointers(&want.key, want.span.start)).unwrap_or_default();
        Errand { want, spent, pointers, within: None, origin, head_patience, body_patience, live_patience }
    }

    /// Whether this node should offer what a query wants.
    pub async fn holds(&self, want: &Want) -> bool {
        let Some(object) = self.copy_for(want).await else { return false };
        let span = span_for(&object, want);
        let first = object.slicing.index(span.start);
        let is_at_hand = || match object.trail(first) {
            Trail::Whole => true,
            Trail::Coming(leg) if leg.borrow().may_be_followed() => true,
            Trail::Coming(_) | Trail::Absent => self.store.is_on_disk(&object, first),
        };
        span.is_empty() || is_at_hand()
    }

    async fn copy_for(&self, want: &Want) -> Option<Lease> {
        self.store.purges.has_reached(want.purges).then_some(())?;
        let object = self.store.recall(&want.key, &want.fields.to_headers()?).await?;
        let (head, now) = (object.head(), SystemTime::now());
        let is_wanted = match want.copy {
            WantedCopy::Fresh { .. } => is_fresh(&object) || (want.takes_stale_head && object.version.is_validated()),
            WantedCopy::Of(version) => version == object.version,
        };
        let unchecked_ms = now.duration_since(head.freshness.checked).unwrap_or_default().as_millis() as u64;
        let is_current = want.checked_within_ms.is_none_or(|most| unchecked_ms <= most);
        let is_shared = !object.is_head_only && !head.selector.is_personal();
        (is_wanted && is_current && is_shared && object.can_supply(&span_for(&object, want))).then_some(object)
    }

    /// The frames that answer a fetch, with no gap longer than `pulse`.
    pub fn supply(self: Arc<Self>, want: Want, pulse: Duration) -> impl Stream<Item = Frame> {
        let frames = stream::unfold((self, Supply::Asked(Box::new(want))), |(fetcher, supply)| async move {
            let (frame, next) = match supply {
                Supply::Asked(want) => fetcher.begin_supply(&want).await.unwrap_or((Frame::End, Supply::Over)),
                Supply::Sending(object, span) => fetcher.continue_supply(object, span).await,
                Supply::Over => return None,
            };
            Some((frame, (fetcher, next)))
        });
        stream::unfold(Box::pin(frames), move |mut frames| async move {
            let frame = timeout(pulse.max(LEAST_PULSE), frames.next()).await.unwrap_or(Some(Frame::Idle))?;
            Some((frame, frames))
        })
    }

    async fn begin_supply(&self, want: &Want) -> Option<(Frame, Supply)> {
        let object = match self.copy_for(want).await {
            Some(object) => object,
            None => {
                let _kept = self.follow_opening(&want.key, &want.fields.to_headers()?).await;
                self.copy_for(want).await?
            }
        };
        let extent = Extent { span: span_for(&object, want), total: object.length() };
        // The length may have become known in between.
        let span = extent.span.start..extent.span.end.min(extent.total.unwrap_or(u64::MAX));
        let (head, extent) = (object.head().to_portable(SystemTime::now()), Extent { span: span.clone(), ..extent });
        let frame = Frame::Head(Box::new(Supplied { head, version: object.version, extent }));
        Some((frame, if span.is_empty() { Supply::Over } else { Supply::Sending(object, span) }))
    }

    async fn continue_supply(&self, object: Lease, span: Span) -> (Frame, Supply) {
        let is_complete = || object.length().is_some_and(|length| span.start >= length);
        let bytes = if is_complete() { None } else { self.bytes_for_peer(&object, &span).await };
        let Some(mut bytes) = bytes.filter(|bytes| !bytes.is_empty()) else {
            return (if is_complete() { Frame::Complete } else { Frame::End }, Supply::Over);
        };
        bytes.truncate((span.end - span.start).min(bytes.len() as u64) as usize);
        self.metrics.supplied_bytes.inc_by(bytes.len() as u64);
        let rest = span.start + bytes.len() as u64..span.end;
        (Frame::Data(bytes), if rest.is_empty() { Supply::Over } else { Supply::Sending(object, rest) })
    }

    async fn bytes_for_peer(&self, object: &Lease, span: &Span) -> Option<Bytes> {
        let index = object.slicing.index(span.start);
        let offset = (span.start - object.slicing.start(index)) as usize;
        let trail = object.trail(index);
        if !matches!(trail, Trail::Whole)
            && let Some(disk) = &self.store.disk
            && let Some(bytes) = disk.load_slice(object, index).await
        {
            return Some(bytes.slice(offset.min(bytes.len())..));
        }
        if let Trail::Coming(mut leg) = trail {
            let _ = timeout(DECISION_PATIENCE, leg.wait_for(|leg| *leg != Leg::Undecided)).await;
        }
        let slice = object.follow(index)?;
        // Asked for now, the next slice arrives while this one is sent.
        Some(index.plus(1))
            .filter(|&next| next < SliceIndex(object.slicing.count(span.end)))
            .and_then(|next| object.follow(next));
        slice.read(offset).await.ok()
    }
}

fn is_fresh(object: &Lease) -> bool {
    object.head().freshness.verdict(&RequestDirectives::default(), SystemTime::now()) == Verdict::Fresh
}

/// The bytes of an object that answer a want.
fn span_for(object: &Lease, want: &Want) -> Span {
    match (want.copy, object.length()) {
        (WantedCopy::Fresh { held }, _)
            if held == Some(object.version) || (want.takes_stale_head && !is_fresh(object)) =>
        {
            0..0
        }
        (WantedCopy::Fresh { .. }, None) => 0..u64::MAX,
        // Only a 200 is served in ranges.
        (WantedCopy::Fresh { .. }, Some(length)) if object.head().status != http::StatusCode::OK => 0..length,
        (_, length) => {
            let end = want.span.end.min(length.unwrap_or(u64::MAX));
            want.span.start.min(end)..end
        }
    }
}
