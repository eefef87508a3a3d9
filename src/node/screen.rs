//! The requests that this node refuses, or answers itself, before the cache sees them.

use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONNECTION, HOST, MAX_FORWARDS, TRANSFER_ENCODING};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, Version};

use super::Node;
use super::body::Body;
use super::cache_status::CacheStatus;
use crate::semantics::climbs_out;
use crate::wire::route;

const MAX_TARGET: usize = 16 << 10;

impl Node {
    /// The target to serve, or else the reply. `stated_length` tells whether the head as it arrived
    /// had a Content-Length.
    pub(super) fn screen(&self, request: &Parts, stated_length: bool) -> Result<PathAndQuery, Box<Response<Body>>> {
        let refuse = |status: StatusCode, cause: &str| {
            let mut response = self.error(status, cause, CacheStatus::Refused);
            // Where such a request ends cannot be trusted.
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            Err(Box::new(response))
        };
        let Parts { method, headers, uri, .. } = request;
        let codings = headers.get_all(TRANSFER_ENCODING);
        if codings.iter().next().is_some() {
            if stated_length || method == Method::GET || method == Method::HEAD {
                return refuse(StatusCode::BAD_REQUEST, "Transfer-Encoding with Content-Length, GET or HEAD");
            }
            if codings.iter().count() > 1
                || codings.iter().any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
            {
                return refuse(StatusCode::NOT_IMPLEMENTED, "the only Transfer-Encoding is chunked");
            }
        }
        let hosts = headers.get_all(HOST).iter().count();
        if hosts > 1 || (hosts == 0 && request.version != Version::HTTP_10) {
            return refuse(StatusCode::BAD_REQUEST, "a request needs exactly one Host");
        }
        if method == Method::CONNECT {
            return refuse(StatusCode::METHOD_NOT_ALLOWED, "this is not a forward proxy");
        }
        let is_for_this_hop = || uri == "*" || headers.get(MAX_FORWARDS).is_some_and(|left| left == "0");
        if method == Method::OPTIONS && is_for_this_hop() {
            return Err(Box::new(no_content()));
        }
        let Some(target) = uri.path_and_query().filter(|target| target.path().starts_with('/')) else {
            return refuse(StatusCode::BAD_REQUEST, "the target is not a path");
        };
        let origin = &self.fetcher.origin;
        if target.as_str().len() > MAX_TARGET {
            refuse(StatusCode::URI_TOO_LONG, "the target is longer than 16 KiB")
        } else if target.path() == route::PROBE {
            Err(Box::new(no_content()))
        } else if !origin.base.path().is_empty() && climbs_out(target.path()) {
            refuse(StatusCode::BAD_REQUEST, "the path may not climb with ..")
        } else if origin.identity.has_forwarded(headers) {
            refuse(StatusCode::LOOP_DETECTED, "the request has come back to this node; check its --origin")
        } else if target.as_str().starts_with('/') {
            Ok(target.clone())
        } else {
            // `http://host?query` has an empty path.
            format!("/{}", target.as_str())
                .parse()
                .or_else(|_| refuse(StatusCode::BAD_REQUEST, "the target is not a path"))
        }
    }
}

/// A probe's reply, which any page may ask for and time.
fn no_content() -> Response<Body> {
    let mut response = Response::new(Body::EMPTY);
    *response.status_mut() = StatusCode::NO_CONTENT;
    let timing = HeaderName::from_static("timing-allow-origin");
    let fields = [(CACHE_CONTROL, "no-store"), (ACCESS_CONTROL_ALLOW_ORIGIN, "*"), (timing, "*")];
    response.headers_mut().extend(fields.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
