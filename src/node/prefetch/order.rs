//! Warms a file at an operator's order, a stretch at a time so that progress can be shown.

use std::collections::HashSet;

use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderValue, StatusCode, Uri};
use tokio::time::timeout;

use super::{own_sender, speculative};
use crate::config::PlacementMode;
use crate::fetch::Reader;
use crate::http_cache::playlist::{is_playlist, is_playlist_type};
use crate::node::Node;
use crate::node::body::Body;
use crate::node::cache_status::CacheStatus;
use crate::node::respond::ProxyResponse;
use crate::wire::{PREFETCH_TIMEOUT, Prefetch, Prefetched, Problem};

const STRETCH: u64 = 32 << 20;

fn failed(cause: impl std::fmt::Display) -> Problem {
    Problem::new(StatusCode::BAD_GATEWAY, cause)
}

fn problem_in(answer: &ProxyResponse) -> Problem {
    match (&answer.body, answer.cache_status) {
        (_, CacheStatus::Passed(_, refusal)) if answer.status.is_success() => failed(format_args!(
            "the origin's reply cannot be stored ({})",
            refusal.label()
        )),
        (Body::Whole(text), _) => failed(String::from_utf8_lossy(text).trim_end()),
        _ => failed(format_args!("the origin answered {}", answer.status)),
    }
}

impl Node {
    pub(in crate::node) async fn prefetch(&self, order: Prefetch) -> Result<Prefetched, Problem> {
        timeout(PREFETCH_TIMEOUT, self.warm(order))
            .await
            .unwrap_or_else(|_| Err(failed("it took too long")))
    }

    async fn warm(&self, Prefetch { url, from, .. }: Prefetch) -> Result<Prefetched, Problem> {
        let uri = url
            .parse::<Uri>()
            .ok()
            .filter(|uri| uri.path().starts_with('/'));
        let (host, target) = uri.as_ref().map_or((None, None), |uri| {
            (uri.host(), uri.path_and_query().cloned())
        });
        let target = target
            .ok_or_else(|| Problem::bad_request("url is a path or a URL, percent-encoded"))?;
        let host =
            HeaderValue::from_str(host.unwrap_or("localhost")).map_err(Problem::bad_request)?;
        let (routes, headers) = (
            self.routes.load_full(),
            HeaderMap::from_iter([(HOST, host)]),
        );
        let routed = routes
            .find(&headers, target)
            .map_err(|answer| problem_in(&answer))?;
        if routed.route.bypasses {
            return Err(Problem::bad_request("its route stores nothing"));
        }
        if self.settings.placement.kind == PlacementMode::Budget {
            return Err(Problem::bad_request(
                "the budget placement keeps only what its viewers ask for",
            ));
        }
        let (client, stretch) = (own_sender(), from..from.saturating_add(STRETCH));
        let request = speculative(
            &routed.route.origin,
            &headers,
            client,
            routed.target,
            Some(&stretch),
        );
        let object = self
            .locate(&request)
            .await
            .map_err(|answer| problem_in(&answer))?
            .0
            .object;
        let head = object.head().clone();
        if !head.status.is_success() {
            return Err(failed(format_args!("the origin answered {}", head.status)));
        }
        // What cannot be taken up again midway is read in one go.
        let end = if object.is_seekable() {
            stretch.end
        } else {
            u64::MAX
        };
        let (mut reader, mut done) = (
            Reader::new(&self.fetcher, &request, object.clone(), from..end, false),
            Prefetched::default(),
        );
        while let Some(bytes) = reader.next().await.map_err(failed)? {
            done.bytes += bytes.len() as u64;
        }
        done.length = object.length();
        done.next = Some(end).filter(|&end| done.length.is_some_and(|length| end < length));
        let is_typed = head
            .header(CONTENT_TYPE)
            .any(|kind| is_playlist_type(kind.as_bytes()));
        if from == 0 && (is_typed || is_playlist(request.key.path())) {
            // One that cannot be read counts as skipped, so that the operator hears of it.
            let Some(listing) = self.read_playlist(&request, object).await else {
                return Ok(Prefetched { skipped: 1, ..done });
            };
            let mut seen = HashSet::new();
            let targets = listing
                .others
                .into_iter()
                .chain(listing.tracks.into_iter().flatten())
                .map(|piece| piece.target);
            (done.urls, done.skipped) = (
                targets
                    .filter(|target| seen.insert(target.clone()))
                    .collect(),
                listing.skipped,
            );
        }
        Ok(done)
    }
}
