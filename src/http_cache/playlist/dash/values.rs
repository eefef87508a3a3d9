//! The numbers, byte ranges, durations and dates in a manifest's attributes.

use std::time::{Duration, SystemTime};

use roxmltree::Node;

use crate::http_cache::range::{Span, parse_range};

const DAY: u64 = 86_400;
/// Years and months have no fixed length. These are the ones that players assume.
const DATE_UNITS: [(char, u64); 4] = [
    ('Y', 365 * DAY),
    ('M', 30 * DAY),
    ('W', 7 * DAY),
    ('D', DAY),
];
const TIME_UNITS: [(char, u64); 3] = [('H', 3600), ('M', 60), ('S', 1)];

/// Parses a whole number, which may be written as `2.0`.
pub(super) fn number(text: &str) -> Option<u64> {
    let text = text.trim();
    match text.split_once('.') {
        Some((whole, fraction)) if fraction.bytes().all(|digit| digit == b'0') => {
            whole.parse().ok()
        }
        _ => text.parse().ok(),
    }
}

pub(super) fn span(text: &str) -> Option<Span> {
    parse_range(format!("bytes={}", text.trim()).as_bytes())?
        .first()?
        .within(u64::MAX)
}

/// Parses an attribute such as `PT1H2M3.5S`.
pub(super) fn duration(node: Node, name: &str) -> Option<Duration> {
    let text = node.attribute(name)?.trim().strip_prefix('P')?;
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    sum_of_units(date, &DATE_UNITS)?.checked_add(sum_of_units(time, &TIME_UNITS)?)
}

fn sum_of_units(mut text: &str, units: &[(char, u64)]) -> Option<Duration> {
    let mut sum = Duration::ZERO;
    for &(letter, seconds) in units {
        if let Some((amount, rest)) = text.split_once(letter) {
            let amount: f64 = amount.parse().ok()?;
            sum = sum.checked_add(Duration::try_from_secs_f64(amount * seconds as f64).ok()?)?;
            text = rest;
        }
    }
    text.is_empty().then_some(sum)
}

/// Parses an attribute such as `2026-05-01T12:00:00.5+02:00`. With no zone, it is in UTC.
pub(super) fn date(node: Node, name: &str) -> Option<SystemTime> {
    let text = node.attribute(name)?.trim();
    if !text.is_ascii() {
        return None;
    }
    let seconds_end = "2026-05-01T12:00:00".len();
    let zone_start = match text.get(seconds_end..)?.find(['Z', '+', '-']) {
        Some(position) => seconds_end + position,
        None => text.len(),
    };
    let (local, zone) = text.split_at(zone_start);
    let local = humantime::parse_rfc3339_weak(local).ok()?;
    if matches!(zone, "" | "Z") {
        return Some(local);
    }
    let digits = format!("{:0<4}", zone[1..].replace(':', ""));
    let hhmm = u64::from(digits.parse::<u16>().ok()?);
    let offset = Duration::from_secs(hhmm / 100 * 3600 + hhmm % 100 * 60);
    if zone.starts_with('-') {
        local.checked_add(offset)
    } else {
        local.checked_sub(offset)
    }
}
