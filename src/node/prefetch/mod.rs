//! Fetches what no viewer has requested yet: the next segments of a stream, the URLs that an
//! operator names, and the blocks that budget placement pins.

mod ahead;
mod pinned;
mod warm;

use std::net::Ipv4Addr;
use std::sync::Arc;

use http::header::{CACHE_CONTROL, RANGE};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method};

pub use self::ahead::Lookahead;
use super::Node;
use super::routes::host_of;
use crate::fetch::{CacheRequest, Origin, Reader};
use crate::http_cache::Span;
use crate::http_cache::forwarding::{ClientInfo, remove_range_and_conditions};
use crate::http_cache::playlist::{self, MAX_PLAYLIST, Manifest};
use crate::store::ObjectPin;

/// The client of a request that the node makes for itself, with no viewer behind it.
fn internal_client() -> ClientInfo {
    ClientInfo::direct(Ipv4Addr::LOCALHOST.into(), false)
}

/// Builds a prefetch request for `span` of `target`. It has the headers of `template`, except
/// ranges, preconditions, CMCD and Cache-Control.
fn prefetch_request(
    origin: &Arc<Origin>,
    template: &HeaderMap,
    client: ClientInfo,
    target: PathAndQuery,
    span: Option<&Span>,
) -> Arc<CacheRequest> {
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
    Arc::new(CacheRequest {
        is_prefetch: true,
        ..CacheRequest::new(origin.clone(), Method::GET, target, headers, client)
    })
}

impl Node {
    /// Reads and parses a playlist. Returns `None` if the object is not a playlist, is too large,
    /// or cannot be read to its end.
    async fn read_playlist(
        &self,
        request: &Arc<CacheRequest>,
        object: ObjectPin,
    ) -> Option<Manifest> {
        if object.length().is_some_and(|length| length > MAX_PLAYLIST) {
            return None;
        }
        let mut reader = Reader::new(&self.fetcher, request, object, 0..MAX_PLAYLIST + 1, false);
        let mut text = Vec::new();
        while let Some(bytes) = reader.next().await.ok()? {
            text.extend_from_slice(&bytes);
        }
        if text.len() as u64 > MAX_PLAYLIST {
            return None;
        }
        let request = request.clone();
        let read =
            move || playlist::read(&text, host_of(&request.headers), request.target.as_str());
        tokio::task::spawn_blocking(read).await.ok()?
    }
}
