//! Warms the cache with a URL that an operator names, one range per call so that progress can be
//! shown.

use std::collections::HashSet;
use std::sync::Arc;

use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderValue, StatusCode, Uri};
use tokio::time::timeout;

use super::request::{internal_client, prefetch_request};
use crate::config::PlacementMode;
use crate::fetch::{CacheRequest, Reader};
use crate::http_cache::playlist::{is_playlist, is_playlist_type};
use crate::node::body::Body;
use crate::node::cache_status::CacheStatus;
use crate::node::proxy_response::ProxyResponse;
use crate::node::state::Node;
use crate::wire::{ApiError, PREFETCH_TIMEOUT, Prefetch, Prefetched};

const BYTES_PER_CALL: u64 = 32 << 20;

fn failed(cause: impl std::fmt::Display) -> ApiError {
    ApiError::new(StatusCode::BAD_GATEWAY, cause)
}

fn problem_from(response: &ProxyResponse) -> ApiError {
    match (&response.body, response.cache_status) {
        (_, CacheStatus::Passed(_, reason)) if response.status.is_success() => {
            let reason = reason.label();
            failed(format_args!(
                "the origin's response cannot be stored ({reason})"
            ))
        }
        (Body::Whole(text), _) => failed(String::from_utf8_lossy(text).trim_end()),
        _ => failed(format_args!("the origin answered {}", response.status)),
    }
}

impl Node {
    pub(in crate::node) async fn prefetch(
        &self,
        request: Prefetch,
    ) -> Result<Prefetched, ApiError> {
        timeout(PREFETCH_TIMEOUT, self.warm(request))
            .await
            .unwrap_or_else(|_| Err(failed("it took too long")))
    }

    async fn warm(&self, prefetch: Prefetch) -> Result<Prefetched, ApiError> {
        let Prefetch { url, from, .. } = prefetch;
        let bad_url = || ApiError::bad_request("url is a path or a URL, percent-encoded");
        let uri: Uri = url.parse().map_err(|_| bad_url())?;
        if !uri.path().starts_with('/') {
            return Err(bad_url());
        }
        let target = uri.path_and_query().cloned().ok_or_else(bad_url)?;
        let host = HeaderValue::from_str(uri.host().unwrap_or("localhost"))
            .map_err(ApiError::bad_request)?;
        let routes = self.routes.load_full();
        let headers = HeaderMap::from_iter([(HOST, host)]);
        let route_match = routes
            .find(&headers, target)
            .map_err(|response| problem_from(&response))?;
        if route_match.route.bypasses {
            return Err(ApiError::bad_request("its route stores nothing"));
        }
        if self.settings.placement.kind == PlacementMode::Budget {
            return Err(ApiError::bad_request(
                "the budget placement keeps only what its viewers ask for",
            ));
        }
        let span = from..from.saturating_add(BYTES_PER_CALL);
        let request = Arc::new(CacheRequest {
            is_warming: true,
            ..prefetch_request(
                &route_match.route.origin,
                &headers,
                internal_client(),
                route_match.target,
                Some(&span),
            )
        });
        let object = self
            .locate(&request)
            .await
            .map_err(|response| problem_from(&response))?
            .0
            .object;
        let head = object.head().clone();
        if !head.status.is_success() {
            return Err(failed(format_args!("the origin answered {}", head.status)));
        }
        // An object whose fetch cannot be resumed midway is read to its end in one call.
        let end = if object.is_seekable() {
            span.end
        } else {
            u64::MAX
        };
        let mut reader = Reader::new(&self.fetcher, &request, object.clone(), from..end, false);
        let mut done = Prefetched::default();
        while let Some(bytes) = reader.next().await.map_err(failed)? {
            done.bytes += bytes.len() as u64;
            if let Some(disk) = &self.fetcher.store.disk {
                disk.wait_for_queue(&object, bytes.len()).await;
            }
        }
        done.length = object.length();
        if done.length.is_some_and(|length| end < length) {
            done.next = Some(end);
        }
        let has_playlist_type = head
            .header(CONTENT_TYPE)
            .any(|kind| is_playlist_type(kind.as_bytes()));
        if from == 0 && (has_playlist_type || is_playlist(request.key.path())) {
            // An unreadable playlist counts as skipped, so that the operator is told.
            let Some(manifest) = self.read_playlist(&request, object).await else {
                return Ok(Prefetched { skipped: 1, ..done });
            };
            let mut seen = HashSet::new();
            let targets = manifest
                .others
                .into_iter()
                .chain(manifest.tracks.into_iter().flatten())
                .map(|segment| segment.target);
            done.urls = targets
                .filter(|target| seen.insert(target.clone()))
                .collect();
            done.skipped = manifest.skipped;
        }
        Ok(done)
    }
}
