//! How a request was answered, for the Cache-Status field (RFC 9211) and for the metrics.

use http::{HeaderName, HeaderValue};

use crate::semantics::Refusal;
use crate::telemetry::{Outcome, Source};

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// Why the cache could not answer alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lack {
    Method,
    /// The route stores nothing.
    Bypass,
    Uri,
    Variant,
    Stale,
    /// The request asked for a newer reply.
    Request,
    Bytes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CacheStatus {
    Hit(Source),
    /// Past its lifetime, by leave of the origin or the viewer.
    Stale,
    /// Stale, in place of an origin that fails.
    StandIn,
    /// The head was here. `source` brought the first bytes.
    Partial {
        source: Source,
    },
    Fetched {
        lack: Lack,
        source: Source,
        is_confirmed: bool,
        is_collapsed: bool,
    },
    Passed(Lack, Refusal),
    Failed(Lack),
    /// By this node, without asking anyone.
    Refused,
    /// A CORS preflight, which the node answers for the origin.
    Preflight,
}

impl Lack {
    fn word(self) -> &'static str {
        match self {
            Self::Method => "method",
            Self::Bypass => "bypass",
            Self::Uri => "uri-miss",
            Self::Variant => "vary-miss",
            Self::Stale => "stale",
            Self::Request => "request",
            Self::Bytes => "partial",
        }
    }
}

impl CacheStatus {
    pub fn outcome(self) -> Outcome {
        match self {
            Self::Hit(_) => Outcome::Hit,
            Self::Stale | Self::StandIn => Outcome::Stale,
            Self::Partial { .. } => Outcome::Partial,
            Self::Fetched { is_confirmed: true, .. } => Outcome::Revalidated,
            Self::Fetched { .. } => Outcome::Miss,
            Self::Passed(..) => Outcome::Pass,
            Self::Failed(_) | Self::Refused => Outcome::Error,
            Self::Preflight => Outcome::Preflight,
        }
    }

    /// Where the reply's first byte came from, unless this node made it.
    pub fn source(self) -> Option<Source> {
        match self {
            Self::Hit(source) | Self::Partial { source } | Self::Fetched { source, .. } => Some(source),
            Self::Stale | Self::StandIn => Some(Source::Memory),
            Self::Passed(..) => Some(Source::Origin),
            Self::Failed(_) | Self::Refused | Self::Preflight => None,
        }
    }

    pub fn field(self) -> HeaderValue {
        let parameters = match self {
            Self::Hit(Source::Memory) => return HeaderValue::from_static("spancast; hit"),
            Self::Hit(source) => format!("hit; detail={source}"),
            Self::Stale => "hit; detail=stale".to_owned(),
            Self::StandIn => "fwd=stale; detail=stale-if-error".to_owned(),
            Self::Partial { source: Source::Memory | Source::Disk } => "fwd=partial".to_owned(),
            Self::Partial { source } => format!("fwd=partial; detail={source}"),
            Self::Fetched { lack, source, is_confirmed, is_collapsed } => {
                let kept = if is_confirmed { "fwd-status=304" } else { "stored" };
                format!("fwd={}; {kept}{}; detail={source}", lack.word(), if is_collapsed { "; collapsed" } else { "" })
            }
            Self::Passed(lack, refusal) => format!("fwd={}; detail={}", lack.word(), refusal.word()),
            Self::Failed(lack) => format!("fwd={}; detail=error", lack.word()),
            Self::Refused => "detail=refused".to_owned(),
            Self::Preflight => "detail=preflight".to_owned(),
        };
        HeaderValue::try_from(format!("spancast; {parameters}")).unwrap_or(HeaderValue::from_static("spancast"))
    }
}
