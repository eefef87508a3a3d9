//! The requests that this node rejects, or responds to by itself, before the cache sees them.

use http::header::{
    ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONNECTION, HOST, MAX_FORWARDS, TRANSFER_ENCODING,
};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, Version};

use super::body::Body;
use super::proxy_response::ProxyResponse;
use super::state::Node;
use crate::wire::route;

/// The limit on a request's target and headers together, which is also the size of hyper's buffer.
/// The limit is checked here too, since that buffer may grow to twice this size before hyper
/// rejects the request. hyper also stops polling a response body while this much is unsent.
pub(super) const MAX_HEADER_BYTES: usize = 64 << 10;
const MAX_TARGET: usize = 16 << 10;

impl Node {
    /// Returns the target to serve, or the response that rejects a malformed request.
    pub(super) fn validate_request(
        &self,
        request: &Parts,
        had_content_length: bool,
    ) -> Result<PathAndQuery, Box<ProxyResponse>> {
        let reject = |status: StatusCode, cause: &str| {
            let mut response = ProxyResponse::rejection(status, cause);
            // A malformed request's framing cannot be trusted, so the connection is not reused.
            response
                .headers
                .insert(CONNECTION, HeaderValue::from_static("close"));
            Err(response)
        };
        let Parts {
            method,
            headers,
            uri,
            ..
        } = request;
        let codings = headers.get_all(TRANSFER_ENCODING);
        if codings.iter().next().is_some() {
            if had_content_length || method == Method::GET || method == Method::HEAD {
                return reject(
                    StatusCode::BAD_REQUEST,
                    "Transfer-Encoding with Content-Length, GET or HEAD",
                );
            }
            if codings.iter().count() > 1
                || codings
                    .iter()
                    .any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
            {
                return reject(
                    StatusCode::NOT_IMPLEMENTED,
                    "the only Transfer-Encoding is chunked",
                );
            }
        }
        let hosts = headers.get_all(HOST).iter().count();
        if hosts > 1 || (hosts == 0 && request.version != Version::HTTP_10) {
            return reject(StatusCode::BAD_REQUEST, "a request needs exactly one Host");
        }
        if method == Method::CONNECT {
            return reject(
                StatusCode::METHOD_NOT_ALLOWED,
                "this is not a forward proxy",
            );
        }
        let Some(target) = uri
            .path_and_query()
            .filter(|target| target.path().starts_with('/'))
        else {
            return reject(StatusCode::BAD_REQUEST, "the target is not a path");
        };
        let headers_size: usize = headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum();
        if target.as_str().len() > MAX_TARGET {
            reject(StatusCode::URI_TOO_LONG, "the target is longer than 16 KiB")
        } else if target.as_str().len() + headers_size > MAX_HEADER_BYTES {
            reject(
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                "the request headers are larger than 64 KiB",
            )
        } else if self.origins.identity.has_forwarded(headers) {
            reject(
                StatusCode::LOOP_DETECTED,
                "the request has come back to this node; check its --origin",
            )
        } else if target.as_str().starts_with('/') {
            Ok(target.clone())
        } else {
            // `http://host?query` has an empty path.
            format!("/{}", target.as_str())
                .parse()
                .or_else(|_| reject(StatusCode::BAD_REQUEST, "the target is not a path"))
        }
    }
}

/// The response to a latency probe, which any web page may send and time, or to an OPTIONS request
/// addressed to this hop. Neither is counted or logged.
pub fn own_response(request: &Parts) -> Option<Response<Body>> {
    let Parts {
        method,
        headers,
        uri,
        ..
    } = request;
    let is_for_this_hop =
        || uri == "*" || headers.get(MAX_FORWARDS).is_some_and(|hops| hops == "0");
    let is_own = uri.path() == route::PROBE || (method == Method::OPTIONS && is_for_this_hop());
    if !is_own || headers.contains_key(TRANSFER_ENCODING) {
        return None;
    }
    let mut response = Response::new(Body::EMPTY);
    *response.status_mut() = StatusCode::NO_CONTENT;
    let timing = HeaderName::from_static("timing-allow-origin");
    let own = [
        (CACHE_CONTROL, "no-store"),
        (ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (timing, "*"),
    ];
    response
        .headers_mut()
        .extend(own.map(|(name, value)| (name, HeaderValue::from_static(value))));
    Some(response)
}
