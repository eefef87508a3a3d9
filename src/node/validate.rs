//! The requests that this node refuses, or answers itself, before the cache sees them.

use http::header::{
    ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONNECTION, HOST, MAX_FORWARDS, TRANSFER_ENCODING,
};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode, Version};

use super::Node;
use super::body::Body;
use super::respond::ProxyResponse;
use crate::wire::route;

/// It is checked here too, since hyper's buffer may grow to twice this before it refuses a head. hyper
/// also stops taking a response's body while this much is unsent.
pub(super) const MAX_HEAD: usize = 64 << 10;
const MAX_TARGET: usize = 16 << 10;

impl Node {
    /// The target to serve, or else the refusal.
    pub(super) fn validate_request(
        &self,
        request: &Parts,
        stated_length: bool,
    ) -> Result<PathAndQuery, Box<ProxyResponse>> {
        let refuse = |status: StatusCode, cause: &str| {
            let mut answer = ProxyResponse::rejection(status, cause);
            // Where such a request ends cannot be trusted.
            answer
                .headers
                .insert(CONNECTION, HeaderValue::from_static("close"));
            Err(answer)
        };
        let Parts {
            method,
            headers,
            uri,
            ..
        } = request;
        let codings = headers.get_all(TRANSFER_ENCODING);
        if codings.iter().next().is_some() {
            if stated_length || method == Method::GET || method == Method::HEAD {
                return refuse(
                    StatusCode::BAD_REQUEST,
                    "Transfer-Encoding with Content-Length, GET or HEAD",
                );
            }
            if codings.iter().count() > 1
                || codings
                    .iter()
                    .any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
            {
                return refuse(
                    StatusCode::NOT_IMPLEMENTED,
                    "the only Transfer-Encoding is chunked",
                );
            }
        }
        let hosts = headers.get_all(HOST).iter().count();
        if hosts > 1 || (hosts == 0 && request.version != Version::HTTP_10) {
            return refuse(StatusCode::BAD_REQUEST, "a request needs exactly one Host");
        }
        if method == Method::CONNECT {
            return refuse(
                StatusCode::METHOD_NOT_ALLOWED,
                "this is not a forward proxy",
            );
        }
        let Some(target) = uri
            .path_and_query()
            .filter(|target| target.path().starts_with('/'))
        else {
            return refuse(StatusCode::BAD_REQUEST, "the target is not a path");
        };
        let headers_size: usize = headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len())
            .sum();
        if target.as_str().len() > MAX_TARGET {
            refuse(StatusCode::URI_TOO_LONG, "the target is longer than 16 KiB")
        } else if target.as_str().len() + headers_size > MAX_HEAD {
            refuse(
                StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
                "the head is larger than 64 KiB",
            )
        } else if self.origins.identity.has_forwarded(headers) {
            refuse(
                StatusCode::LOOP_DETECTED,
                "the request has come back to this node; check its --origin",
            )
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

/// The response to a probe, which any page may ask for and time, or to an OPTIONS for this hop. Neither
/// is counted or logged.
pub fn own_response(
    Parts {
        method,
        headers,
        uri,
        ..
    }: &Parts,
) -> Option<Response<Body>> {
    let is_for_this_hop =
        || uri == "*" || headers.get(MAX_FORWARDS).is_some_and(|left| left == "0");
    let is_own = uri.path() == route::PROBE || (method == Method::OPTIONS && is_for_this_hop());
    (is_own && !headers.contains_key(TRANSFER_ENCODING)).then_some(())?;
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
