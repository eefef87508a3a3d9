//! How a request was answered, for the Cache-Status header (RFC 9211) and for the metrics.

use http::{HeaderName, HeaderValue};

use crate::http_cache::NoCacheReason;
use crate::telemetry::{Outcome, Source};

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Why the cache could not answer alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ForwardReason {
    Method,
    /// The route stores nothing.
    Bypass,
    UriMiss,
    VaryMiss,
    Stale,
    /// The request asked for a newer response.
    Request,
    Partial,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CacheStatus {
    Hit(Source),
    /// Past its lifetime, by leave of the origin or the viewer.
    Stale,
    /// Stale, in place of an origin that fails.
    StaleIfError,
    /// The head was here. `source` brought the first bytes.
    Partial {
        source: Source,
    },
    Fetched {
        forward: ForwardReason,
        source: Source,
        revalidated: bool,
        is_collapsed: bool,
    },
    Passed(ForwardReason, NoCacheReason),
    Failed(ForwardReason),
    /// By this node, without asking anyone.
    Refused,
    /// A CORS preflight, which the node answers for the origin.
    Preflight,
}

impl ForwardReason {
    fn label(self) -> &'static str {
        match self {
            Self::Method => "method",
            Self::Bypass => "bypass",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Stale => "stale",
            Self::Request => "request",
            Self::Partial => "partial",
        }
    }
}

impl CacheStatus {
    pub fn outcome(self) -> Outcome {
        match self {
            Self::Hit(_) => Outcome::Hit,
            Self::Stale | Self::StaleIfError => Outcome::Stale,
            Self::Partial { .. } => Outcome::Partial,
            Self::Fetched {
                revalidated: true, ..
            } => Outcome::Revalidated,
            Self::Fetched { .. } => Outcome::Miss,
            Self::Passed(..) => Outcome::Pass,
            Self::Failed(_) | Self::Refused => Outcome::Error,
            Self::Preflight => Outcome::Preflight,
        }
    }

    /// Where the response's first byte came from, unless this node made it.
    pub fn source(self) -> Option<Source> {
        match self {
            Self::Hit(source) | Self::Partial { source } | Self::Fetched { source, .. } => {
                Some(source)
            }
            Self::Stale | Self::StaleIfError => Some(Source::Memory),
            Self::Passed(..) => Some(Source::Origin),
            Self::Failed(_) | Self::Refused | Self::Preflight => None,
        }
    }

    pub fn header(self) -> HeaderValue {
        let parameters = match self {
            Self::Hit(Source::Memory) => return HeaderValue::from_static("spancast; hit"),
            Self::Hit(source) => format!("hit; detail={source}"),
            Self::Stale => "hit; detail=stale".to_owned(),
            Self::StaleIfError => "fwd=stale; detail=stale-if-error".to_owned(),
            Self::Partial {
                source: Source::Memory | Source::Disk,
            } => "fwd=partial".to_owned(),
            Self::Partial { source } => format!("fwd=partial; detail={source}"),
            Self::Fetched {
                forward,
                source,
                revalidated,
                is_collapsed,
            } => {
                let kept = if revalidated {
                    "fwd-status=304"
                } else {
                    "stored"
                };
                format!(
                    "fwd={}; {kept}{}; detail={source}",
                    forward.label(),
                    if is_collapsed { "; collapsed" } else { "" }
                )
            }
            Self::Passed(forward, refusal) => {
                format!("fwd={}; detail={}", forward.label(), refusal.label())
            }
            Self::Failed(forward) => format!("fwd={}; detail=error", forward.label()),
            Self::Refused => "detail=refused".to_owned(),
            Self::Preflight => "detail=preflight".to_owned(),
        };
        HeaderValue::try_from(format!("spancast; {parameters}"))
            .unwrap_or(HeaderValue::from_static("spancast"))
    }
}
