//! Reads a playlist out of the cache, and parses it off the threads that serve viewers.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};

use super::hosts::KnownHosts;
use super::request::prefetch_request;
use crate::fetch::{CacheRequest, Reader};
use crate::http_cache::Span;
use crate::http_cache::playlist::{
    self, Context, MAX_PLAYLIST, Manifest, Purpose, Unreadable, Variables,
};
use crate::node::routes::host_of;
use crate::node::state::Node;
use crate::store::ObjectPin;

/// A playlist's body as it is stored, and what its references are resolved against.
#[derive(Clone)]
pub(super) struct Playlist {
    pub(super) request: Arc<CacheRequest>,
    pub(super) hosts: Arc<KnownHosts>,
    body: Bytes,
}

impl Playlist {
    pub(super) async fn parse(
        &self,
        purpose: Purpose,
        imports: Arc<Variables>,
    ) -> Result<Manifest, Unreadable> {
        let playlist = self.clone();
        let parse = move || {
            let context = Context {
                host: host_of(&playlist.request.headers),
                target: playlist.request.target.as_str(),
                purpose,
                hosts: &*playlist.hosts,
                imports: &imports,
                now: SystemTime::now(),
            };
            playlist::read(&playlist.body, &context)
        };
        let parsed = tokio::task::spawn_blocking(parse).await;
        parsed.unwrap_or(Err(Unreadable::Incomplete))
    }
}

impl Node {
    /// Reads the playlist that `object` holds. One in a coding other than gzip is fetched again
    /// without it.
    pub(super) async fn read_playlist(
        &self,
        request: &CacheRequest,
        mut object: ObjectPin,
    ) -> Result<Playlist, Unreadable> {
        let needs_plain_copy = object.head().header(CONTENT_ENCODING).any(|coding| {
            let readable: [&[u8]; 3] = [b"gzip", b"x-gzip", b"identity"];
            !readable.contains(&&*coding.as_bytes().to_ascii_lowercase())
        });
        let mut headers = request.headers.clone();
        if needs_plain_copy {
            headers.remove(ACCEPT_ENCODING);
        }
        let request = Arc::new(prefetch_request(
            &request.origin,
            &headers,
            request.client,
            request.target.clone(),
            None,
        ));
        if needs_plain_copy {
            let located = self.locate(&request).await;
            object = located.map_err(|_| Unreadable::Incomplete)?.0.object;
        }
        if object.length().is_some_and(|length| length > MAX_PLAYLIST) {
            return Err(Unreadable::TooLarge);
        }
        let body = self.read_span(&request, object, 0..MAX_PLAYLIST + 1).await;
        Ok(Playlist {
            body: body.ok_or(Unreadable::Incomplete)?.into(),
            hosts: self.known_hosts(&request).into(),
            request,
        })
    }

    /// The bytes of an object that lie in `span`. `None` if they cannot all be fetched.
    pub(super) async fn read_span(
        &self,
        request: &Arc<CacheRequest>,
        object: ObjectPin,
        span: Span,
    ) -> Option<Vec<u8>> {
        let mut reader = Reader::new(&self.fetcher, request, object, span, false);
        let mut all = Vec::new();
        while let Some(bytes) = reader.next().await.ok()? {
            all.extend_from_slice(&bytes);
        }
        Some(all)
    }
}
