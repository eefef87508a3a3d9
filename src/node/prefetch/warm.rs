//! Warms the cache with a URL that an operator names, one range per call so that progress can be
//! shown.

use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, CONTENT_TYPE, HOST, LOCATION, VARY};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, StatusCode, Uri};
use tokio::time::timeout;

use super::listing::{list_files, skip_contents};
use super::request::{internal_client, prefetch_request};
use crate::config::PlacementMode;
use crate::fetch::{CacheRequest, Reader};
use crate::http_cache::playlist::{
    Context, Purpose, SNIFFED_BYTES, Site, Variables, is_playlist, is_playlist_type,
    looks_like_playlist, resolve,
};
use crate::http_cache::{Head, Span, warming_headers};
use crate::node::body::Body;
use crate::node::cache_status::CacheStatus;
use crate::node::proxy_response::ProxyResponse;
use crate::node::routes::{Route, host_of};
use crate::node::state::Node;
use crate::store::ObjectPin;
use crate::wire::{ApiError, PREFETCH_TIMEOUT, Prefetch, Prefetched};

const BYTES_PER_CALL: u64 = 32 << 20;
const MAX_REDIRECTS: usize = 5;
const BROWSER_ENCODINGS: HeaderValue = HeaderValue::from_static("gzip, deflate, br, zstd");

/// The object that a URL leads to after any redirects, and the request for it.
struct Found {
    route: Arc<Route>,
    request: Arc<CacheRequest>,
    object: ObjectPin,
}

/// What was read of an object.
struct Read {
    bytes: u64,
    /// The first [`SNIFFED_BYTES`] of them.
    start: Vec<u8>,
}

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

/// The Host and the target of a path or a URL.
fn split_url(url: &str) -> Option<(HeaderValue, PathAndQuery)> {
    let uri: Uri = url.parse().ok()?;
    if !uri.path().starts_with('/') {
        return None;
    }
    let host = match uri.authority() {
        Some(authority) => authority.as_str().rsplit('@').next()?,
        None => "localhost",
    };
    Some((host.parse().ok()?, uri.path_and_query()?.clone()))
}

/// Whether a file is subtitles, or other text that origins compress.
fn is_text(head: &Head, path: &str) -> bool {
    let path = path.to_ascii_lowercase();
    let extensions = [".vtt", ".webvtt", ".srt", ".ttml", ".dfxp"];
    let has_text_type = head.header(CONTENT_TYPE).any(|kind| {
        let kind = kind.to_str().unwrap_or_default().to_ascii_lowercase();
        kind.starts_with("text/") || kind.contains("xml") || kind.contains("json")
    });
    has_text_type || extensions.iter().any(|it| path.ends_with(it))
}

fn varies_on_encoding(head: &Head) -> bool {
    head.header(VARY)
        .flat_map(|names| names.to_str().unwrap_or_default().split(','))
        .any(|name| name.trim().eq_ignore_ascii_case("accept-encoding"))
}

impl Node {
    pub(in crate::node) async fn prefetch(
        self: &Arc<Self>,
        request: Prefetch,
    ) -> Result<Prefetched, ApiError> {
        timeout(PREFETCH_TIMEOUT, self.warm(request))
            .await
            .unwrap_or_else(|_| Err(failed("it took too long")))
    }

    async fn warm(self: &Arc<Self>, prefetch: Prefetch) -> Result<Prefetched, ApiError> {
        let (host, target) = split_url(&prefetch.url)
            .ok_or_else(|| ApiError::bad_request("url is a path or a URL, percent-encoded"))?;
        let mut headers = warming_headers(&prefetch.headers).map_err(ApiError::bad_request)?;
        headers.insert(HOST, host);
        let from = prefetch.from;
        let mut span = from..from.saturating_add(BYTES_PER_CALL);
        let found = self
            .find_object(headers.clone(), target, Some(&span))
            .await?;
        // An object whose fetch cannot be resumed midway is read to its end in one call.
        if !found.object.is_seekable() {
            span.end = u64::MAX;
        }
        let read = self.read_into_cache(&found, span.clone()).await?;
        let mut done = Prefetched {
            bytes: read.bytes,
            length: found.object.length(),
            ..Prefetched::default()
        };
        if done.length.is_some_and(|length| span.end < length) {
            done.next = Some(span.end);
        }
        if from > 0 {
            return Ok(done);
        }
        let head = found.object.head().clone();
        let path = found.request.key.path();
        let mut types = head.header(CONTENT_TYPE);
        let is_playlist = is_playlist(path)
            || types.any(|kind| is_playlist_type(kind.as_bytes()))
            || looks_like_playlist(&read.start);
        if is_playlist {
            self.list_playlist(&found, prefetch.variables, host_of(&headers), &mut done)
                .await;
        }
        if varies_on_encoding(&head) && (is_playlist || is_text(&head, path)) {
            self.warm_for_browsers(&found.request).await?;
        }
        Ok(done)
    }

    /// Finds or fetches an object, through the redirects that stay on this node.
    async fn find_object(
        &self,
        mut headers: HeaderMap,
        mut target: PathAndQuery,
        span: Option<&Span>,
    ) -> Result<Found, ApiError> {
        for _ in 0..=MAX_REDIRECTS {
            let (route, request) = self.warming_request(headers.clone(), target, span)?;
            let location = match self.locate(&request).await {
                Ok((cached, _)) => {
                    let head = cached.object.head().clone();
                    if head.status.is_success() {
                        let object = cached.object;
                        return Ok(Found {
                            route,
                            request,
                            object,
                        });
                    }
                    match head.header(LOCATION).next() {
                        Some(location) if head.status.is_redirection() => location.clone(),
                        _ => {
                            return Err(failed(format_args!(
                                "the origin answered {}",
                                head.status
                            )));
                        }
                    }
                }
                Err(response) => match response.headers.get(LOCATION) {
                    Some(location) if response.status.is_redirection() => location.clone(),
                    _ => return Err(problem_from(&response)),
                },
            };
            let location = String::from_utf8_lossy(location.as_bytes());
            let Some((host, next)) = self.redirect_target(&request, &location) else {
                return Err(failed(format_args!(
                    "the origin redirects to {location}, which this node does not serve"
                )));
            };
            headers.insert(HOST, host);
            target = next;
        }
        Err(failed(format_args!(
            "the origin redirects more than {MAX_REDIRECTS} times"
        )))
    }

    fn warming_request(
        &self,
        mut headers: HeaderMap,
        target: PathAndQuery,
        span: Option<&Span>,
    ) -> Result<(Arc<Route>, Arc<CacheRequest>), ApiError> {
        let routes = self.routes.load();
        let route_match = routes
            .find(&headers, target)
            .map_err(|response| problem_from(&response))?;
        let route = route_match.route;
        if route.bypasses {
            return Err(ApiError::bad_request("its route stores nothing"));
        }
        if self.settings.placement.kind == PlacementMode::Budget {
            return Err(ApiError::bad_request(
                "the budget placement keeps only what its viewers ask for",
            ));
        }
        route.strip_request_headers(&mut headers);
        let client = internal_client();
        let request = CacheRequest {
            is_warming: true,
            ..prefetch_request(&route.origin, &headers, client, route_match.target, span)
        };
        Ok((route.clone(), Arc::new(request)))
    }

    /// The Host and the target that a redirect leads to, if this node serves them.
    fn redirect_target(
        &self,
        request: &CacheRequest,
        location: &str,
    ) -> Option<(HeaderValue, PathAndQuery)> {
        let host = host_of(&request.headers);
        let context = Context {
            hosts: &self.known_hosts(request),
            ..Context::plain(host, request.target.as_str())
        };
        let next = resolve(location, &context)?;
        let host = match &next.site {
            Site::Other(other) => other,
            Site::Same | Site::Foreign(_) => host,
        };
        Some((host.parse().ok()?, next.target.parse().ok()?))
    }

    async fn read_into_cache(&self, found: &Found, span: Span) -> Result<Read, ApiError> {
        let object = &found.object;
        let mut reader = Reader::new(&self.fetcher, &found.request, object.clone(), span, false);
        let mut read = Read {
            bytes: 0,
            start: Vec::new(),
        };
        while let Some(bytes) = reader.next().await.map_err(failed)? {
            read.bytes += bytes.len() as u64;
            let room = SNIFFED_BYTES - read.start.len();
            read.start
                .extend_from_slice(&bytes[..room.min(bytes.len())]);
            if let Some(disk) = &self.fetcher.store.disk {
                disk.wait_for_queue(object, bytes.len()).await;
            }
        }
        Ok(read)
    }

    /// Lists a playlist's files in `done`. The look-ahead learns their order too.
    async fn list_playlist(
        self: &Arc<Self>,
        found: &Found,
        imports: Variables,
        first_host: &str,
        done: &mut Prefetched,
    ) {
        let imports = Arc::new(imports);
        let playlist = match self
            .read_playlist(&found.request, found.object.clone())
            .await
        {
            Ok(playlist) => playlist,
            Err(cause) => return skip_contents(done, cause),
        };
        match playlist.parse(Purpose::Fetch, imports.clone()).await {
            Ok(manifest) => list_files(done, manifest, &found.request, first_host),
            Err(cause) => return skip_contents(done, cause),
        }
        if found.route.prefetch > 0 {
            self.learn(&playlist, imports).await;
        }
    }

    /// Warms the variant that a browser's Accept-Encoding selects.
    async fn warm_for_browsers(&self, request: &CacheRequest) -> Result<(), ApiError> {
        let mut headers = request.headers.clone();
        headers.insert(ACCEPT_ENCODING, BROWSER_ENCODINGS);
        let found = self
            .find_object(headers, request.target.clone(), None)
            .await?;
        self.read_into_cache(&found, 0..BYTES_PER_CALL).await?;
        Ok(())
    }
}

#[test]
fn the_host_is_the_authority_with_its_port() {
    let host = |url| split_url(url).unwrap().0;
    assert_eq!(host("http://user@tv.example:8080/a"), "tv.example:8080");
    assert_eq!(host("http://[::1]:81/a"), "[::1]:81");
    assert_eq!(host("/a"), "localhost");
}
