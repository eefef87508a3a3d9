//! Fetches what no viewer has asked for yet: the segments that come next, what an operator names, and
//! what a budget pins.

mod ahead;
mod order;
mod pinned;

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

/// For a request that no viewer is behind.
fn own_sender() -> ClientInfo {
    ClientInfo::direct(Ipv4Addr::LOCALHOST.into(), false)
}

/// A request like a viewer's, for another target.
fn speculative(
    origin: &Arc<Origin>,
    like: &HeaderMap,
    client: ClientInfo,
    target: PathAndQuery,
    span: Option<&Span>,
) -> Arc<CacheRequest> {
    let mut headers = like.clone();
    remove_range_and_conditions(&mut headers);
    for name in like
        .keys()
        .filter(|name| name.as_str().starts_with("cmcd-"))
        .chain([&CACHE_CONTROL])
    {
        headers.remove(name);
    }
    let range = span.and_then(|span| {
        HeaderValue::try_from(format!("bytes={}-{}", span.start, span.end - 1)).ok()
    });
    headers.extend(range.map(|range| (RANGE, range)));
    Arc::new(CacheRequest {
        is_prefetch: true,
        ..CacheRequest::new(origin.clone(), Method::GET, target, headers, client)
    })
}

impl Node {
    /// `None` if the object is no playlist, is too large, or cannot be read to its end.
    async fn read_playlist(
        &self,
        request: &Arc<CacheRequest>,
        object: ObjectPin,
    ) -> Option<Manifest> {
        (object.length().unwrap_or(0) <= MAX_PLAYLIST).then_some(())?;
        let (mut reader, mut text) = (
            Reader::new(&self.fetcher, request, object, 0..MAX_PLAYLIST + 1, false),
            Vec::new(),
        );
        while let Some(bytes) = reader.next().await.ok()? {
            text.extend_from_slice(&bytes);
        }
        (text.len() as u64 <= MAX_PLAYLIST).then_some(())?;
        let request = request.clone();
        let read =
            move || playlist::read(&text, host_of(&request.headers), request.target.as_str());
        tokio::task::spawn_blocking(read).await.ok()?
    }
}
