//! Times as traces and logs write them, read as the time since 1970.

use std::time::{Duration, UNIX_EPOCH};

use crate::config::{decimal, digits};

const MONTHS: [&str; 12] = [
    "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec",
];

/// Parses a number of seconds, or a date such as `2026-05-01 12:00:00.5+02:00`.
pub fn seconds_or_date(field: &[u8]) -> Option<Duration> {
    if let Some(time) = plain_seconds(field) {
        return Some(time);
    }
    if let Some(seconds) = decimal(field) {
        return Duration::try_from_secs_f64(seconds).ok();
    }
    let text = str::from_utf8(field).ok()?;
    let zone = text
        .get(19..)?
        .find(['Z', '+', '-'])
        .map_or(text.len(), |at| 19 + at);
    in_zone(text[..zone].trim_end(), &text[zone..])
}

/// Parses the usual spelling of seconds, without going through a float.
fn plain_seconds(field: &[u8]) -> Option<Duration> {
    let Some(point) = field.iter().position(|&byte| byte == b'.') else {
        return digits(field).map(Duration::from_secs);
    };
    let fraction = &field[point + 1..];
    let unit = 10_u64.pow(9_usize.checked_sub(fraction.len())? as u32);
    let seconds = digits(&field[..point])?;
    let nanos = digits(fraction)? * unit;
    Some(Duration::new(seconds, nanos as u32))
}

/// Parses a time of the combined log format, such as `01/May/2026:12:00:00 +0200`.
pub fn log_time(field: &[u8]) -> Option<Duration> {
    let text = str::from_utf8(field).ok()?;
    let month = MONTHS
        .iter()
        .position(|month| text.get(3..6) == Some(month))?
        + 1;
    let day = text.get(..2)?;
    let year = text.get(7..11)?;
    let time = text.get(12..20)?;
    let zone = text.get(20..)?.trim();
    in_zone(&format!("{year}-{month:02}-{day} {time}"), zone)
}

fn in_zone(local: &str, zone: &str) -> Option<Duration> {
    let local = humantime::parse_rfc3339_weak(local)
        .ok()?
        .duration_since(UNIX_EPOCH)
        .ok()?;
    if matches!(zone, "" | "Z") {
        return Some(local);
    }
    let hhmm: u64 = format!("{:0<4}", zone.get(1..)?.replace(':', ""))
        .parse()
        .ok()?;
    if hhmm >= 2400 {
        return None;
    }
    let offset = Duration::from_secs(hhmm / 100 * 3600 + hhmm % 100 * 60);
    if zone.starts_with('-') {
        local.checked_add(offset)
    } else {
        local.checked_sub(offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_time_parses_the_same_in_every_spelling() {
        let noon = Some(Duration::from_secs(1_777_636_800));
        let spellings = [
            "1777636800",
            "1777636800.",
            "1777636800.000",
            "1777636800.0000000000",
            "1777636800,0",
            "2026-05-01T12:00:00Z",
            "2026-05-01 12:00:00",
            "2026-05-01T17:30:00.0+05:30",
            "2026-05-01 09:00:00 -03",
        ];
        for text in spellings {
            assert_eq!(seconds_or_date(text.as_bytes()), noon, "{text}");
        }
        assert_eq!(seconds_or_date(b"1.025"), Some(Duration::from_millis(1025)));
        assert_eq!(log_time(b"01/May/2026:05:00:00 -0700"), noon);
        for text in ["-1", "NaN", "noon", "2026-05-01T12:00:00+99"] {
            assert_eq!(seconds_or_date(text.as_bytes()), None);
        }
    }
}
