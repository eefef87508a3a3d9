//! How a request was served, for the Cache-Status header (RFC 9211) and for the metrics.

use http::{HeaderName, HeaderValue};

use crate::http_cache::NoCacheReason;
use crate::plan::ForwardReason;
use crate::telemetry::{Outcome, Source};

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// The way in which a request was served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CacheStatus {
    Hit(Source),
    /// Served stale, as the origin (stale-while-revalidate) or the viewer (max-stale) allows.
    Stale,
    /// Served stale, because the origin failed.
    StaleIfError,
    /// The head was cached, but not all of the requested bytes. `source` supplied the first bytes.
    Partial {
        source: Source,
    },
    /// Fetched or revalidated upstream, and stored.
    Fetched {
        forward: ForwardReason,
        source: Source,
        revalidated: bool,
        is_collapsed: bool,
    },
    /// Proxied from the origin, and not stored.
    Passed(ForwardReason, NoCacheReason),
    /// The upstream request failed.
    Failed(ForwardReason),
    /// Rejected by this node, without any upstream request.
    Rejected,
    /// A CORS preflight, which the node handles on the origin's behalf.
    Preflight,
    /// A redirect or a fixed response of the node's own.
    Fixed,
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
            Self::Failed(_) | Self::Rejected => Outcome::Error,
            Self::Preflight => Outcome::Preflight,
            Self::Fixed => Outcome::Fixed,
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
            Self::Failed(_) | Self::Rejected | Self::Preflight | Self::Fixed => None,
        }
    }

    /// Why the request was not a plain hit, for the access log.
    pub fn reason(self) -> Option<&'static str> {
        match self {
            Self::Hit(_) | Self::Rejected | Self::Preflight | Self::Fixed => None,
            Self::Stale | Self::StaleIfError => Some(ForwardReason::Stale.label()),
            Self::Partial { .. } => Some(ForwardReason::Partial.label()),
            Self::Fetched { forward, .. } | Self::Passed(forward, _) | Self::Failed(forward) => {
                Some(forward.label())
            }
        }
    }

    pub fn header(self) -> HeaderValue {
        let parameters = match self {
            Self::Hit(Source::Memory) => return HeaderValue::from_static("spancast; hit"),
            Self::Hit(Source::Disk) => {
                return HeaderValue::from_static("spancast; hit; detail=disk");
            }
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
                let result = if revalidated {
                    "fwd-status=304"
                } else {
                    "stored"
                };
                let collapsed = if is_collapsed { "; collapsed" } else { "" };
                format!(
                    "fwd={}; {result}{collapsed}; detail={source}",
                    forward.label()
                )
            }
            Self::Passed(forward, reason) => {
                format!("fwd={}; detail={}", forward.label(), reason.label())
            }
            Self::Failed(forward) => format!("fwd={}; detail=error", forward.label()),
            Self::Rejected => "detail=refused".to_owned(),
            Self::Preflight => "detail=preflight".to_owned(),
            Self::Fixed => "detail=fixed".to_owned(),
        };
        HeaderValue::try_from(format!("spancast; {parameters}"))
            .unwrap_or(HeaderValue::from_static("spancast"))
    }
}
