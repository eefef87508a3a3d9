//! Shorthand for the tests of this layer.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, StatusCode};

use super::freshness::Timing;
use super::head::Head;
use super::purge::{Purge, Rule};
use super::visibility::Coverage;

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
        requested: at(0),
        received: at(0),
    };
    Head::new(
        StatusCode::from_u16(status).unwrap(),
        &headers(lines),
        &HeaderMap::new(),
        Coverage::Whole,
        timing,
        &Default::default(),
    )
}
