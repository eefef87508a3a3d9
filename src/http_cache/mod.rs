//! The HTTP rules of a shared cache (RFC 9110 and 9111) as pure functions: no sockets, and the
//! time is an argument.

mod body_range;
mod conditional;
mod directives;
pub mod forwarding;
mod freshness;
#[cfg(test)]
mod fuzzing;
#[cfg(test)]
pub mod golden;
mod head;
mod headers;
mod key;
mod lifetimes;
pub mod playlist;
mod purge;
mod purge_list;
mod purge_log;
mod range;
mod range_outcome;
mod routing;
pub mod signing;
mod slicing;
mod storable;
mod vary;
mod version;
mod visibility;

pub use body_range::BodyRange;
pub use directives::RequestDirectives;
pub use freshness::{Timing, Usability};
pub use head::{Head, SerializedHead};
pub use headers::SerializedHeaders;
pub use key::{Key, KeyPolicy, is_blocking_reload, short_digest};
pub use lifetimes::Lifetimes;
pub use purge::{Purge, Rule};
pub use purge_list::{MAX_RULES, PurgeList, PurgeMode, PurgeSeq};
pub use purge_log::{Continuity, Cursor, PurgeLog, Tail};
pub use range::{RangeSpec, Span, content_range, parse_content_range, parse_range};
pub use range_outcome::{RangeOutcome, select};
pub use routing::{Router, climbs_out, host_name};
pub use slicing::{SliceIndex, Slicing};
pub use storable::{NoCacheReason, is_transient_error, no_cache_reason, retry_after};
pub use vary::VaryKey;
pub use version::{Version, WantedCopy};
pub use visibility::Coverage;

#[cfg(test)]
pub mod testing {
    //! Shorthand for the tests of this layer.

    use std::time::{Duration, SystemTime};

    use http::{HeaderMap, HeaderName, StatusCode};

    use super::{Head, Purge, Rule, Timing};

    pub fn rule(json: &str) -> Rule {
        serde_json::from_str::<Purge>(json).unwrap().rule().unwrap()
    }

    /// Headers from `Name: value` lines.
    pub fn headers(lines: &str) -> HeaderMap {
        let pair = |line: &str| {
            let (name, value) = line.split_once(':').unwrap();
            (
                name.parse::<HeaderName>().unwrap(),
                value.trim().parse().unwrap(),
            )
        };
        lines.lines().map(pair).collect()
    }

    /// The time `seconds` after the tests' zero, which is well past 1970.
    pub fn at(seconds: i64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs((1_700_000_000 + seconds) as u64)
    }

    pub fn date(seconds: i64) -> String {
        httpdate::fmt_http_date(at(seconds))
    }

    /// A response to a plain GET, requested and received at time zero.
    pub fn head(status: u16, lines: &str) -> Head {
        let timing = Timing {
            asked: at(0),
            received: at(0),
        };
        Head::new(
            StatusCode::from_u16(status).unwrap(),
            &headers(lines),
            &HeaderMap::new(),
            super::Coverage::Whole,
            timing,
            &Default::default(),
        )
    }
}
