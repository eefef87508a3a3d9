//! The response that each way of serving a request produces, and the error responses.

use std::fmt::Display;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::body::Body;
use super::cache_status::CacheStatus;
use crate::plan::{ErrorKind, FetchError, ForwardReason};

/// A response with its cache status, before the route's header rules are applied and it is counted.
pub struct ProxyResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Body,
    pub cache_status: CacheStatus,
}

impl ProxyResponse {
    /// A plain-text error response that downstream caches must not store.
    pub fn error(status: StatusCode, cause: impl Display, cache_status: CacheStatus) -> Self {
        let headers = [
            (CONTENT_TYPE, "text/plain; charset=utf-8"),
            (CACHE_CONTROL, "no-store"),
        ];
        let headers = headers
            .into_iter()
            .map(|(name, value)| (name, HeaderValue::from_static(value)))
            .collect();
        Self {
            status,
            headers,
            body: Body::Whole(format!("{status}: {cause}\n").into()),
            cache_status,
        }
    }

    /// An error response to a request that this node rejects by itself.
    pub fn rejection(status: StatusCode, cause: impl Display) -> Box<Self> {
        Self::error(status, cause, CacheStatus::Rejected).into()
    }

    /// The response to a fetch that failed. It names the side at fault, and leaves the cause to the log.
    pub fn fetch_error(error: &FetchError, forward: ForwardReason) -> Self {
        let status = match error.kind {
            ErrorKind::OriginUnreachable
            | ErrorKind::OriginBroken
            | ErrorKind::OriginResumesFailed
            | ErrorKind::OriginRefused
            | ErrorKind::OriginGone
            | ErrorKind::CredentialsRefused
            | ErrorKind::TooManyRedirects
            | ErrorKind::Invalidated(_) => StatusCode::BAD_GATEWAY,
            ErrorKind::OriginConnectTimeout | ErrorKind::OriginTimeout => {
                StatusCode::GATEWAY_TIMEOUT
            }
            ErrorKind::OriginStatus(status) => status,
            ErrorKind::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::ViewerUpload => StatusCode::BAD_REQUEST,
            ErrorKind::UploadTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            ErrorKind::Local | ErrorKind::Abandoned => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let mut response = Self::error(status, error.kind, CacheStatus::Failed(forward));
        if error.kind == ErrorKind::Overloaded {
            response
                .headers
                .insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }

    pub fn not_cached() -> Box<Self> {
        Self::rejection(
            StatusCode::GATEWAY_TIMEOUT,
            "it is not cached, and the request says only-if-cached",
        )
    }
}
