//! The body of one response from the cache. If the rest of it cannot be fetched, as when a recording
//! has grown or a replica has another ETag, the viewer's own request is sent again. The new response
//! takes over only once it has repeated every byte that the viewer has, so the viewer still gets
//! one version.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use http::StatusCode;
use http::header::{IF_MATCH, IF_RANGE};
use twox_hash::XxHash3_128;

use super::fetcher::Fetcher;
use super::reader::Reader;
use super::request::CacheRequest;
use crate::http_cache::{BodyRange, NoCacheReason, Span};
use crate::plan::lookup::may_restart;
use crate::plan::{ErrorKind, FetchError, Invalidation};
use crate::telemetry::{Causes, Fallback, Source};

/// With more sent than this, the viewer would do better to reconnect than to wait for the comparison.
const MAX_REPEATED: u64 = 256 << 20;
/// Bytes are compared in blocks, so that another file is given up after little of it.
const BLOCK: u64 = 256 << 10;

/// Digests of a run of bytes, whatever pieces they came in.
#[derive(Default)]
struct BlockDigests {
    complete: Vec<u128>,
    current: XxHash3_128,
    length: u64,
}

impl BlockDigests {
    fn add(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let room = (BLOCK - self.length % BLOCK) as usize;
            let (piece, rest) = bytes.split_at(room.min(bytes.len()));
            self.current.write(piece);
            self.length += piece.len() as u64;
            if piece.len() == room {
                self.complete
                    .push(std::mem::take(&mut self.current).finish_128());
            }
            bytes = rest;
        }
    }
}

enum Supply {
    Cache(Box<Reader>),
    Origin(BoxStream<'static, Result<Bytes, FetchError>>),
}

/// One span of an object on its way to a viewer.
pub struct Transfer {
    fetcher: Arc<Fetcher>,
    request: Arc<CacheRequest>,
    span: Span,
    supply: Supply,
    /// Of the bytes sent so far; `None` once the request can no longer be sent again.
    sent: Option<BlockDigests>,
}

fn mismatch(cause: &'static str) -> FetchError {
    FetchError::new(ErrorKind::Invalidated(Invalidation::Replaced), cause)
}

impl Transfer {
    /// `reader` must be at the start of `span`, and must give no views of files.
    pub fn new(
        fetcher: &Arc<Fetcher>,
        request: &Arc<CacheRequest>,
        reader: Reader,
        span: Span,
    ) -> Self {
        Self {
            fetcher: fetcher.clone(),
            request: request.clone(),
            span,
            supply: Supply::Cache(Box::new(reader)),
            sent: Some(BlockDigests::default()),
        }
    }

    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, FetchError>> {
        stream::try_unfold(self, |mut transfer| async move {
            Ok(transfer.next().await?.map(|bytes| (bytes, transfer)))
        })
    }

    async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        loop {
            let reader = match &mut self.supply {
                Supply::Cache(reader) => reader,
                Supply::Origin(body) => return body.try_next().await,
            };
            let error = match reader.next().await {
                Ok(bytes) => {
                    if let (Some(sent), Some(bytes)) = (&mut self.sent, &bytes) {
                        sent.add(bytes);
                        if sent.length > MAX_REPEATED {
                            self.sent = None;
                            if self.request.client.is_plain_http1 {
                                reader.allow_file_views();
                            }
                        }
                    }
                    return Ok(bytes);
                }
                Err(error) => error,
            };
            let Some(sent) = self.sent.take().filter(|_| may_restart(&error)) else {
                return Err(error);
            };
            let cause = Causes(&error).to_string();
            let log = self.request.log().because(Some(&cause));
            log.fall_back(Fallback::Restarted, "send the viewer's request again");
            let rest = restart(&self.fetcher, &self.request, &self.span, sent).await;
            self.supply = Supply::Origin(rest.inspect_err(|error| {
                self.request.log().note(error.kind.label());
                tracing::info!(
                    "aborting a response for {}: {}",
                    self.request.key,
                    Causes(error)
                );
            })?);
        }
    }
}

/// The bytes of `span` after those that were `sent`, from a new response that begins with the same.
async fn restart(
    fetcher: &Fetcher,
    request: &CacheRequest,
    span: &Span,
    sent: BlockDigests,
) -> Result<BoxStream<'static, Result<Bytes, FetchError>>, FetchError> {
    let mut passed = fetcher
        .pass(request, None, NoCacheReason::BodyRange)
        .await?;
    let is_partial = passed.status == StatusCode::PARTIAL_CONTENT;
    // The viewer joins this range to others of the version that it named.
    let names_version =
        request.headers.contains_key(IF_RANGE) || request.headers.contains_key(IF_MATCH);
    if !is_partial && (passed.status != StatusCode::OK || names_version) {
        return Err(mismatch("the origin no longer gives it to this viewer"));
    }
    let requested = if is_partial || span.start > 0 {
        Some(span)
    } else {
        None
    };
    let received = BodyRange::of(passed.status, &passed.headers, requested)
        .ok()
        .filter(|received| received.total.is_some() && received.covers(span))
        .ok_or_else(|| mismatch("the origin no longer has all its bytes"))?;
    passed.span = span.start - received.span.start..span.end - received.span.start;

    let mut body = passed.into_body().boxed();
    let mut repeated = BlockDigests::default();
    let mut unsent = Bytes::new();
    while repeated.length < sent.length {
        unsent = body.try_next().await?.ok_or(ErrorKind::OriginBroken)?;
        let compared = repeated.complete.len();
        let count = (sent.length - repeated.length).min(unsent.len() as u64);
        repeated.add(&unsent.split_to(count as usize));
        if !sent.complete[compared..].starts_with(&repeated.complete[compared..]) {
            return Err(mismatch("its bytes differ"));
        }
    }
    if repeated.current.finish_128() != sent.current.finish_128() {
        return Err(mismatch("its bytes differ"));
    }
    let counters = fetcher.metrics.counters.clone();
    let rest = stream::iter([Ok(unsent)]).chain(body);
    Ok(rest
        .inspect_ok(move |bytes| counters.count_bytes(Source::Origin, bytes.len()))
        .boxed())
}
