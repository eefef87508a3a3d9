//! One line of the access log, in which a viewer's text stays text.

use std::fmt::{self, Write};
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use http::header::{HOST, RANGE, USER_AGENT};
use http::request::Parts;
use http::{Method, Version};
use serde::Serialize;

use crate::telemetry::labels::{Label, Outcome, Source};

const MAX_TARGET: usize = 2048;
const MAX_HEADER: usize = 400;

/// The format of the access log.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum AccessFormat {
    /// As nginx and Apache write it
    Combined,
    /// One object a line, with the cache's outcome and timings too
    Json,
}

/// What is logged of one request.
pub(super) struct Line {
    time: SystemTime,
    viewer: IpAddr,
    method: Method,
    version: Version,
    target: Vec<u8>,
    /// Host, Range, Referer and User-Agent, parted by line feeds, which a header cannot hold.
    headers: Vec<u8>,
    pub status: u16,
    pub outcome: Option<Outcome>,
    pub source: Option<Source>,
    pub reason: Option<&'static str>,
    pub bytes: u64,
    pub first_byte: Option<Duration>,
    pub duration: Duration,
}

/// A line of the JSON format. Its fields are public: one may be added, and none may change.
#[derive(Serialize)]
struct JsonLine<'a> {
    time: String,
    client: IpAddr,
    method: &'a str,
    host: &'a str,
    target: &'a str,
    protocol: String,
    range: &'a str,
    status: u16,
    bytes: u64,
    outcome: Option<&'static str>,
    source: Option<&'static str>,
    reason: Option<&'static str>,
    first_byte_ms: Option<f64>,
    duration_ms: f64,
    referer: &'a str,
    user_agent: &'a str,
}

/// Escapes as nginx does, and shows nothing as `-`.
struct Escaped<'a>(&'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_char('-');
        }
        self.0.iter().try_for_each(|&byte| match byte {
            b'"' | b'\\' | ..0x20 | 0x7f.. => write!(f, "\\x{byte:02X}"),
            _ => f.write_char(byte.into()),
        })
    }
}

impl Line {
    pub fn new(
        request: &Parts,
        viewer: IpAddr,
        target: &[u8],
        referer: &[u8],
        time: SystemTime,
        status: u16,
    ) -> Self {
        let header = |name| {
            request
                .headers
                .get(name)
                .map_or(&b""[..], |value| value.as_bytes())
        };
        let texts = [header(HOST), header(RANGE), referer, header(USER_AGENT)]
            .map(|text| &text[..text.len().min(MAX_HEADER)]);
        let mut method = request.method.clone();
        if method.as_str().len() > MAX_HEADER {
            method = Method::from_bytes(b"-").unwrap_or_default();
        }
        Self {
            time,
            viewer,
            method,
            version: request.version,
            target: target[..target.len().min(MAX_TARGET)].to_vec(),
            headers: texts.join(&b'\n'),
            status,
            outcome: None,
            source: None,
            reason: None,
            bytes: 0,
            first_byte: None,
            duration: Duration::ZERO,
        }
    }

    pub fn set_target(&mut self, target: &[u8]) {
        target[..target.len().min(MAX_TARGET)].clone_into(&mut self.target);
    }

    pub fn write(&self, format: AccessFormat, text: &mut String) {
        let mut headers = self.headers.split(|&byte| byte == b'\n');
        let [host, range, referer, agent] =
            std::array::from_fn(|_| headers.next().unwrap_or_default());
        let Self {
            viewer,
            method,
            version,
            status,
            bytes,
            ..
        } = self;
        match format {
            AccessFormat::Combined => {
                // As in `Sun, 06 Nov 1994 08:49:37 GMT`.
                let date = httpdate::fmt_http_date(self.time);
                let day = &date[5..7];
                let month = &date[8..11];
                let year = &date[12..16];
                let clock = &date[17..25];
                let [target, referer, agent] = [&self.target[..], referer, agent].map(Escaped);
                let _ = writeln!(
                    text,
                    "{viewer} - - [{day}/{month}/{year}:{clock} +0000] \"{method} {target} {version:?}\" {status} {bytes} \"{referer}\" \"{agent}\""
                );
            }
            AccessFormat::Json => {
                let [host, target, range, referer, agent] =
                    [host, &self.target, range, referer, agent].map(String::from_utf8_lossy);
                let ms = |time: Duration| time.as_micros() as f64 / 1e3;
                let object = JsonLine {
                    time: humantime::format_rfc3339_millis(self.time).to_string(),
                    client: *viewer,
                    method: method.as_str(),
                    host: &host,
                    target: &target,
                    protocol: format!("{version:?}"),
                    range: &range,
                    status: *status,
                    bytes: *bytes,
                    outcome: self.outcome.map(Label::label),
                    source: self.source.map(Label::label),
                    reason: self.reason,
                    first_byte_ms: self.first_byte.map(ms),
                    duration_ms: ms(self.duration),
                    referer: &referer,
                    user_agent: &agent,
                };
                let _ = writeln!(
                    text,
                    "{}",
                    serde_json::to_string(&object).unwrap_or_default()
                );
            }
        }
    }
}
