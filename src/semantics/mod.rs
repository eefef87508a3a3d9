//! The HTTP rules of a shared cache (RFC 9110 and 9111) as pure functions: no sockets, and the
//! time is an argument.

mod conditional;
mod directives;
mod extent;
mod fields;
pub mod forwarding;
mod freshness;
#[cfg(test)]
mod fuzzing;
#[cfg(test)]
pub mod golden;
mod head;
mod key;
mod lifetimes;
pub mod playlist;
mod purge;
mod purge_log;
mod range;
mod routing;
mod rule_book;
mod selection;
pub mod signing;
mod storable;
mod vary;
mod version;
mod visibility;

pub use directives::RequestDirectives;
pub use extent::Extent;
pub use fields::PortableFields;
pub use freshness::{Timing, Verdict};
pub use head::{Head, PortableHead};
pub use key::{Key, Keying, is_blocking_reload, short_digest};
pub use lifetimes::Lifetimes;
pub use purge::{Purge, Rule};
pub use purge_log::{Cursor, Fit, PurgeLog, Tail};
pub use range::{RangeSpec, Span, content_range, parse_content_range, parse_range};
pub use routing::{Router, climbs_out, host_name};
pub use rule_book::{MAX_RULES, RuleBook, Severity, Stamp};
pub use selection::{Selection, select};
pub use storable::{Refusal, is_passing_trouble, refusal, retry_after};
pub use vary::Selector;
pub use version::Version;
pub use visibility::{Coverage, Visibility};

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
            (name.parse::<HeaderName>().unwrap(), value.trim().parse().unwrap())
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

    /// A reply to a bare GET, asked for and received at time zero.
    pub fn head(status: u16, lines: &str) -> Head {
        let timing = Timing { asked: at(0), received: at(0) };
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
