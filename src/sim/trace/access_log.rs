//! Access logs, in the combined format or in spancast's JSON. A line counts if it is a GET whose
//! status is 200 or 206.

use std::borrow::Cow;
use std::time::Duration;

use anyhow::{Context, Result};
use memchr::{memchr, memchr_iter};
use serde::Deserialize;

use super::record::{Record, Sink, Warnings};
use super::timestamp::{log_time, seconds_or_date};
use crate::config::{Lines, digits};
use crate::sim::request::named;

/// The fields that a replay needs from a line of spancast's JSON log.
#[derive(Deserialize)]
struct JsonLine<'a> {
    time: &'a str,
    #[serde(borrow)]
    method: Cow<'a, str>,
    #[serde(borrow)]
    target: Cow<'a, str>,
    #[serde(borrow, default)]
    range: Cow<'a, str>,
    status: u16,
    bytes: u64,
    outcome: Option<&'a str>,
}

/// The parser's state between lines. It gives `None` for a line that does not count.
#[derive(Default)]
struct Reader {
    warnings: Warnings,
    /// The last timestamp and its parsed value, since many lines in a row have the same one.
    last_time: Option<(Vec<u8>, Duration)>,
}

pub fn looks_like_first_line(line: &[u8]) -> bool {
    line.starts_with(b"{\"") || split_combined(line).is_some()
}

pub fn read(mut lines: Lines, sink: &mut Sink) -> Result<Warnings> {
    let mut reader = Reader::default();
    while let Some(line) = lines.next_non_blank()? {
        let record = if line.starts_with(b"{") {
            reader.json(line)
        } else {
            reader.combined(line)
        };
        let result = match record {
            Ok(Some(record)) => sink(record),
            Ok(None) => {
                reader.warnings.uncacheable_lines += 1;
                Ok(())
            }
            Err(error) => Err(error),
        };
        result.with_context(|| format!("line {}", lines.number()))?;
    }
    Ok(reader.warnings)
}

/// Splits a line of the combined format into its time, request line, status and bytes.
fn split_combined(line: &[u8]) -> Option<(&[u8], &[u8], u16, u64)> {
    let time_end = memchr_iter(b']', line).find(|&at| line[at..].starts_with(b"] \""))?;
    let time = &line[memchr::memrchr(b'[', &line[..time_end])? + 1..time_end];
    let rest = &line[time_end + 3..];
    let mut end = memchr(b'"', rest)?;
    while ends_with_escape(&rest[..end]) {
        end += 1 + memchr(b'"', &rest[end + 1..])?;
    }
    let mut words = rest[end + 1..].split(|&byte| byte == b' ').skip(1);
    let status = digits(words.next()?)?.try_into().ok()?;
    let bytes = match words.next()? {
        b"-" => 0,
        bytes => digits(bytes)?,
    };
    Some((time, &rest[..end], status, bytes))
}

/// Whether the byte after `text` is escaped. Apache escapes a quote with a backslash.
fn ends_with_escape(text: &[u8]) -> bool {
    let backslashes = text.iter().rev().take_while(|&&byte| byte == b'\\');
    backslashes.count() % 2 == 1
}

impl Reader {
    fn combined(&mut self, line: &[u8]) -> Result<Option<Record>> {
        let (timestamp, request, status, bytes) =
            split_combined(line).context("it is not in the combined log format")?;
        let time = match &self.last_time {
            Some((last, time)) if last == timestamp => *time,
            _ => {
                let time = log_time(timestamp)
                    .context("its time is not like 01/May/2026:12:00:00 +0000")?;
                self.last_time = Some((timestamp.to_vec(), time));
                time
            }
        };
        let target = request
            .strip_prefix(b"GET ")
            .and_then(|rest| rest.split(|&byte| byte == b' ').next());
        Ok(target.and_then(|target| self.record(time, target, status, bytes, None)))
    }

    fn json(&mut self, line: &[u8]) -> Result<Option<Record>> {
        let JsonLine {
            time,
            method,
            target,
            range,
            status,
            bytes,
            outcome,
        } = serde_json::from_slice(line).context("it is not a line of spancast's JSON log")?;
        let time = seconds_or_date(time.as_bytes())
            .context("its time is not like 2026-05-01T12:00:00Z")?;
        if method != "GET" || outcome == Some("pass") {
            return Ok(None);
        }
        let offset = range
            .strip_prefix("bytes=")
            .and_then(|range| range.split('-').next()?.trim().parse().ok());
        Ok(self.record(time, target.as_bytes(), status, bytes, offset))
    }

    fn record(
        &mut self,
        time: Duration,
        target: &[u8],
        status: u16,
        bytes: u64,
        offset: Option<u64>,
    ) -> Option<Record> {
        let offset = match status {
            200 => None,
            206 => {
                self.warnings.ranges_without_offset += u64::from(offset.is_none());
                offset.or(Some(0))
            }
            _ => return None,
        };
        Some(Record {
            time: Some(time),
            size: Some(bytes),
            offset,
            ..Record::new(named(target))
        })
    }
}
