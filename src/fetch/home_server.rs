//! Serves a peer's request as the key's home: as it would a viewer's, with a miss of its own if need be.
//!
//! This is the one kind of peer's request that waits on other peers. It cannot come to wait on itself:
//! the miss that it starts or joins waits only on a home of still higher rank, or on a holder, and a
//! holder waits only on the origin.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};

use super::fetcher::Fetcher;
use super::peer_server::{is_current, response_head, span_for, with_keepalives};
use super::reader::Reader;
use super::request::CacheRequest;
use super::result::{MissResult, PassThrough};
use crate::http_cache::{NoCacheReason, Span, Usability, WantedCopy};
use crate::overlay::NodeName;
use crate::overlay::pool::Admission;
use crate::plan::{FetchError, HomeResult};
use crate::store::{Delivery, ObjectPin, SliceState};
use crate::telemetry::{Causes, Source};
use crate::wire::{Frame, HomeRequest, MAX_PRIVATE_DATA, ObjectRequest, PassHead};

/// The frames of a response.
type Frames = BoxStream<'static, Frame>;

/// Counts a peer among a key's followers for as long as it exists.
struct Follower {
    fetcher: Arc<Fetcher>,
    key: u64,
    name: NodeName,
}

impl Drop for Follower {
    fn drop(&mut self) {
        if let Some(pool) = self
            .fetcher
            .peers
            .as_ref()
            .and_then(|peers| peers.pool.as_ref())
        {
            pool.followers.lock().release(self.key, &self.name);
        }
    }
}

/// Counts in [`Fetcher::passes_for_peers`] for as long as it exists.
struct ActivePass(Arc<Fetcher>);

impl Drop for ActivePass {
    fn drop(&mut self) {
        self.0.passes_for_peers.fetch_sub(1, Relaxed);
    }
}

impl Fetcher {
    /// `request` is the viewer's, on this node's own route. An error says why this node declines.
    pub fn serve_as_home(
        self: Arc<Self>,
        request: CacheRequest,
        wanted: ObjectRequest,
        home: &HomeRequest,
        keepalive: Duration,
        delivery: Delivery,
    ) -> Result<Frames> {
        let pool = self.peers.as_ref().and_then(|peers| peers.pool.as_ref());
        let pool = pool.context("this node's placement is not pool")?;
        let key = request.key.fingerprint();
        ensure!(
            request.key == wanted.key,
            "this node's routes give the request another key"
        );
        ensure!(
            pool.ranker.rank(key) > home.rank,
            "this node does not outrank the peer"
        );
        ensure!(
            self.store.purges.has_reached(wanted.purges),
            "this node is behind the peer on purges"
        );
        if let Admission::PassOn(other) = pool.followers.lock().admit(key, &home.from, home.rank) {
            return Ok(stream::iter([Frame::Declined(Some(other))]).boxed());
        }
        let follower = Follower {
            fetcher: self.clone(),
            key,
            name: home.from.clone(),
        };
        let may_pass = home.is_viewers_request;
        let frames = async move {
            let frames = self
                .respond_as_home(request, &wanted, may_pass, delivery)
                .await;
            frames.unwrap_or_else(|cause| {
                tracing::debug!("cannot get {} for a peer: {cause:#}", wanted.key);
                stream::iter([Frame::End]).boxed()
            })
        };
        let frames = stream::once(frames).flatten().inspect(move |frame| {
            if let Frame::Data(bytes) | Frame::PrivateData(bytes) = frame {
                follower
                    .fetcher
                    .metrics
                    .supplied_bytes
                    .inc_by(bytes.len() as u64);
            }
            // The closure must own all of it, and not only the field.
            let _ = &follower;
        });
        Ok(with_keepalives(frames, keepalive).boxed())
    }

    /// After an error, the peer asks the origin itself, and can then use its own stale copy or replicas.
    async fn respond_as_home(
        self: &Arc<Self>,
        mut request: CacheRequest,
        wanted: &ObjectRequest,
        may_pass: bool,
        delivery: Delivery,
    ) -> Result<Frames> {
        let stored = self.store.get(&request.key, &request.headers).await;
        if stored
            .as_ref()
            .is_some_and(|object| !is_current(object, wanted))
        {
            request.directives.no_cache = true;
        }
        let request = Arc::new(request);
        let mut result = HomeResult::Hit;
        let object = match stored {
            Some(object) if is_usable(&object, &request, wanted.copy) => object,
            stale => match self.fetch(&request, stale).await? {
                MissResult::Cached(cached) => {
                    ensure!(
                        cached.private_head.is_none(),
                        "its headers are for one viewer"
                    );
                    if cached.source == Source::Origin && !cached.is_collapsed {
                        result = HomeResult::Miss;
                    }
                    cached.object
                }
                MissResult::Uncacheable(passed) if may_pass => return self.pass_to_peer(*passed),
                MissResult::Uncacheable(passed) => {
                    bail!("the origin's {} cannot be stored", passed.status)
                }
            },
        };
        match wanted.copy {
            WantedCopy::Of(version) => {
                ensure!(version == object.version, "this node has another version")
            }
            WantedCopy::Fresh { held } => {
                ensure!(
                    held.is_none() || !object.head().status.is_server_error(),
                    "the origin is failing"
                )
            }
        }
        let span = span_for(&object, wanted);
        ensure!(
            object.can_supply(&span),
            "it has no validator, and lacks some of the bytes"
        );
        if self.must_fetch(&object, &span) {
            result = HomeResult::Miss;
        }
        let head = response_head(&object, span, Some(result));
        let span = head.body_range.span.clone();
        let mut reader = Reader::new(self, &request, object, span.clone(), false);
        if delivery == Delivery::Socket {
            reader.allow_file_views();
        }
        let body = stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|bytes| (bytes, reader)))
        });
        // A body of a stated length ends without a frame.
        let last = head.body_range.total.is_none().then_some(Frame::Complete);
        Ok(frames_of(
            Frame::Head(Box::new(head)),
            body.map_ok(Frame::Data),
            last,
        ))
    }

    /// Whether the first byte of `span` is neither stored nor on its way.
    fn must_fetch(&self, object: &ObjectPin, span: &Span) -> bool {
        let first = object.slicing.index(span.start);
        !span.is_empty()
            && matches!(object.slice_state(first), SliceState::Absent)
            && !self.store.is_on_disk(object, first)
    }

    /// Sends on a response that may not be stored, so that the origin sees the viewer's request only once.
    fn pass_to_peer(self: &Arc<Self>, mut passed: PassThrough) -> Result<Frames> {
        let status = passed.status;
        let may_be_this_nodes =
            status.is_server_error() || matches!(status.as_u16(), 401 | 403 | 429);
        ensure!(!may_be_this_nodes, "the origin answered {status}");
        ensure!(
            passed.why != NoCacheReason::Endless,
            "an endless stream must not depend on this node"
        );
        let head = PassHead {
            status: status.as_u16(),
            headers: std::mem::take(&mut passed.headers).iter().collect(),
            why: passed.why,
        };
        self.passes_for_peers.fetch_add(1, Relaxed);
        let active = ActivePass(self.clone());
        let split = move |bytes: Bytes| {
            let _ = &active;
            let pieces: Vec<_> = bytes
                .chunks(MAX_PRIVATE_DATA)
                .map(|piece| bytes.slice_ref(piece))
                .collect();
            stream::iter(pieces).map(|piece| Ok(Frame::PrivateData(piece)))
        };
        let body = passed.into_body().map_ok(split).try_flatten();
        Ok(frames_of(
            Frame::Pass(Box::new(head)),
            body,
            Some(Frame::Complete),
        ))
    }
}

fn is_usable(object: &ObjectPin, request: &CacheRequest, copy: WantedCopy) -> bool {
    if copy == WantedCopy::Of(object.version) {
        return !object.is_head_only;
    }
    let usability = object
        .head()
        .freshness
        .usability(&request.directives, SystemTime::now());
    usability == Usability::Fresh && request.is_served_by(object) && !request.doubts_length(object)
}

/// A head, a body and then `last`; or [`Frame::End`] where the body fails.
fn frames_of(
    head: Frame,
    body: impl Stream<Item = Result<Frame, FetchError>> + Send + 'static,
    last: Option<Frame>,
) -> Frames {
    let body = body
        .chain(stream::iter(last.map(Ok)))
        .scan(false, |has_failed, frame| {
            let frame = match frame {
                _ if *has_failed => None,
                Ok(frame) => Some(frame),
                Err(error) => {
                    tracing::debug!("ending a response to a peer: {}", Causes(&error));
                    *has_failed = true;
                    Some(Frame::End)
                }
            };
            std::future::ready(frame)
        });
    stream::iter([head]).chain(body).boxed()
}
