//! Retries and failover within one request to a route's origin, as nginx's `proxy_next_upstream` does.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode};

use super::error::ErrorKind;
use crate::http_cache::{is_transient_error, retry_after};
use crate::telemetry::Fallback;

const MIN_RETRY_PAUSE: Duration = Duration::from_millis(50);
/// An origin that asks for a longer pause is not asked again; the viewer gets its response.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(1);

/// One attempt on one server.
#[derive(Clone, Copy, Default)]
pub struct Attempt {
    /// The method is idempotent, and there is no body.
    pub is_repeatable: bool,
    /// It is the second on this server.
    pub is_retry: bool,
    pub next_server: NextServer,
    /// The key's last response was a transient error too. A retry would double the load on an origin
    /// that is failing.
    pub failed_lately: bool,
    /// The origin may hold this request until a playlist changes, so its silence proves nothing.
    pub may_block: bool,
}

/// The server that would be tried next.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum NextServer {
    #[default]
    None,
    Down,
    Up,
}

/// What follows an attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// Its response or error is the result.
    Done,
    /// Try the same server again after this pause, on a new connection.
    Retry(Duration, Fallback),
    Failover(Fallback),
}

impl Attempt {
    pub fn after_response(self, status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Next {
        if !self.is_repeatable {
            return Next::Done;
        }
        if self.next_server == NextServer::Up {
            let is_error = matches!(status.as_u16(), 429 | 500 | 502..=504);
            return if is_error {
                Next::Failover(Fallback::OriginFailover)
            } else {
                Next::Done
            };
        }
        if self.is_retry || self.failed_lately || !is_transient_error(status, headers) {
            return Next::Done;
        }
        let pause = retry_after(headers, now).unwrap_or_default();
        if pause > MAX_RETRY_PAUSE {
            return Next::Done;
        }
        Next::Retry(pause.max(MIN_RETRY_PAUSE), Fallback::OriginRetry)
    }

    pub fn after_error(self, error: ErrorKind) -> Next {
        // Another server would not help with a fault of this node or of the viewer.
        if !error.is_origins_fault() {
            return Next::Done;
        }
        // The server may have closed a kept connection just as the request went out.
        if error == ErrorKind::OriginBroken && self.is_repeatable && !self.is_retry {
            return Next::Retry(Duration::ZERO, Fallback::OriginReconnect);
        }
        let may_fail_over = match self.next_server {
            NextServer::None => false,
            NextServer::Down => error.is_connect_error(),
            NextServer::Up => error.is_connect_error() || self.is_repeatable,
        };
        if may_fail_over {
            Next::Failover(Fallback::OriginFailover)
        } else {
            Next::Done
        }
    }

    /// Whether the error shows that the server is down.
    pub fn marks_down(self, error: ErrorKind) -> bool {
        error.is_connect_error()
            || (error == ErrorKind::OriginTimeout && self.is_repeatable && !self.may_block)
    }
}

/// Whether the outcome at the host that a redirect named calls for one more try from the origin. Its
/// link may have expired, or may lead to another host next time.
pub fn needs_new_link(outcome: Result<StatusCode, ErrorKind>) -> bool {
    match outcome {
        Ok(status) => matches!(
            status.as_u16(),
            400 | 401 | 403 | 410 | 429 | 500 | 502..=504
        ),
        Err(error) => error == ErrorKind::OriginBroken || error.is_connect_error(),
    }
}
