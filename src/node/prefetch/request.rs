//! Builds the requests that prefetches make.

use std::net::Ipv4Addr;
use std::sync::Arc;

use http::header::{CACHE_CONTROL, RANGE};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method};

use crate::fetch::{CacheRequest, Origin};
use crate::http_cache::Span;
use crate::http_cache::forwarding::{ClientInfo, remove_range_and_conditions};

/// The client of a request that the node makes for itself, with no viewer behind it.
pub fn internal_client() -> ClientInfo {
    ClientInfo::direct(Ipv4Addr::LOCALHOST.into(), false)
}

/// Builds a prefetch request for `span` of `target`. It has the headers of `template`, except
/// ranges, preconditions, CMCD and Cache-Control.
pub fn prefetch_request(
    origin: &Arc<Origin>,
    template: &HeaderMap,
    client: ClientInfo,
    target: PathAndQuery,
    span: Option<&Span>,
) -> CacheRequest {
    let mut headers = template.clone();
    remove_range_and_conditions(&mut headers);
    for name in template.keys() {
        if name.as_str().starts_with("cmcd-") {
            headers.remove(name);
        }
    }
    headers.remove(CACHE_CONTROL);
    if let Some(span) = span
        && let Ok(range) = HeaderValue::try_from(format!("bytes={}-{}", span.start, span.end - 1))
    {
        headers.insert(RANGE, range);
    }
    CacheRequest {
        is_prefetch: true,
        ..CacheRequest::new(origin.clone(), Method::GET, target, headers, client)
    }
}
