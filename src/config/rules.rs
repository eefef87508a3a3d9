//! Parsers for the settings by which a route matches, limits and answers requests.

use std::net::IpAddr;
use std::time::Duration;

use http::{Method, StatusCode};
use ipnet::IpNet;
use regex::{Regex, RegexBuilder};

use super::headers::host_pattern;
use super::template::{Syntax, Template};
use super::values::{lifetime, network, size};

/// The most memory for a compiled regex, and for each thread's cache of it.
const MAX_REGEX_BYTES: usize = 256 << 10;
const MAX_RATE: u32 = 1_000_000;
const MIN_BANDWIDTH: u64 = 1 << 10;
const MAX_RESPONSE_BYTES: usize = 64 << 10;

pub fn suffix(text: &str) -> Result<String, String> {
    let text = text.trim();
    if text.is_empty() || text.contains(['*', '?', '\\', '$', '|', ' ']) {
        return Err(
            "a suffix is the literal end of a path, such as .m3u8; for a pattern, use regex"
                .to_owned(),
        );
    }
    Ok(text.to_ascii_lowercase())
}

pub fn path_regex(text: &str) -> Result<Regex, String> {
    let text = text.trim();
    if text.starts_with("~ ") || text.starts_with("~*") {
        return Err("leave out nginx's ~, and write (?i) for ~*".to_owned());
    }
    if text.contains(char::is_control) {
        return Err(
            "it has a control character; put a value with backslashes in single quotes".to_owned(),
        );
    }
    let built = RegexBuilder::new(text)
        // Otherwise `%0A` in a path would slip past `.*`.
        .dot_matches_new_line(true)
        .size_limit(MAX_REGEX_BYTES)
        .dfa_size_limit(MAX_REGEX_BYTES)
        .build();
    built.map_err(|error| {
        let message = error.to_string();
        let cause = message.lines().last().unwrap_or_default();
        format!(
            "the regex cannot be used: {}",
            cause.trim_start_matches("error: ")
        )
    })
}

pub fn rewrite(text: &str) -> Result<Template, String> {
    let text = text.trim();
    if !text.starts_with('/') && !text.starts_with('$') {
        return Err(
            "a path must begin with /; to send the viewer elsewhere, use redirect".to_owned(),
        );
    }
    if text.contains('?') {
        return Err(
            "it is a path with no query; to drop the viewer's, set forward_query = false"
                .to_owned(),
        );
    }
    let is_group = |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit());
    if !text.split('$').skip(1).all(is_group) || text.contains(['{', '}']) {
        return Err("only $0 to $9, the groups of regex, are replaced in it".to_owned());
    }
    if !text
        .bytes()
        .all(|byte| byte.is_ascii_graphic() && !b"\"#<>\\`".contains(&byte))
    {
        return Err("write spaces and other special characters as escapes, such as %20".to_owned());
    }
    Ok(Template::new(text, Syntax::Rewrite))
}

pub fn redirect(text: &str) -> Result<Template, String> {
    let text = text.trim();
    let is_url =
        ["/", "{", "$"].iter().any(|start| text.starts_with(start)) || text.contains("://");
    if !is_url || text.contains(|c: char| c.is_whitespace() || c.is_control()) {
        return Err("expected a URL or a path with no spaces, such as https://tv.example{uri}; its status is redirect_status".to_owned());
    }
    Ok(Template::new(text, Syntax::Redirect))
}

pub fn response_body(text: &str) -> Result<Template, String> {
    if text.len() > MAX_RESPONSE_BYTES {
        return Err("the maximum is 64 KiB".to_owned());
    }
    Ok(Template::new(text, Syntax::Response))
}

fn status(text: &str) -> Option<StatusCode> {
    let status: StatusCode = text.trim().parse().ok()?;
    (200..600).contains(&status.as_u16()).then_some(status)
}

pub fn redirect_status(text: &str) -> Result<StatusCode, String> {
    let status = status(text).filter(|status| matches!(status.as_u16(), 301..=303 | 307 | 308));
    status.ok_or_else(|| "expected 301, 302, 303, 307 or 308".to_owned())
}

pub fn response_status(text: &str) -> Result<StatusCode, String> {
    let status = status(text).filter(|status| !matches!(status.as_u16(), 206 | 301..=308));
    status.ok_or_else(|| {
        "expected a status from 200 to 599, but not 206; for 301 to 308, use redirect".to_owned()
    })
}

/// Parses `404=10s`. A 206 is stored as part of a 200, and so stands for that.
pub fn status_lifetime(text: &str) -> Result<(u16, Duration), String> {
    let parts = text
        .split_once('=')
        .and_then(|(code, time)| Some((status(code)?, time)));
    let (status, time) = parts.ok_or(
        "expected a lifetime for each status, such as {404 = \"10s\"}, or 404=10s as a flag",
    )?;
    match status.as_u16() {
        304 | 401 | 406..=408 | 412 | 413 | 416 | 417 | 421 | 428 | 429 | 431 | 494 | 511 => {
            Err(format!(
                "a {} is about one viewer's request, and is never cached",
                status.as_u16()
            ))
        }
        206 => Ok((200, lifetime(time)?)),
        code => Ok((code, lifetime(time)?)),
    }
}

pub fn method(text: &str) -> Result<Method, String> {
    let name = text.trim().to_ascii_uppercase();
    let is_word = name
        .bytes()
        .all(|byte| byte.is_ascii_alphabetic() || byte == b'-');
    let method = name.parse().ok().filter(|_| is_word);
    method.ok_or_else(|| "expected a list of methods, such as [\"GET\", \"POST\"]".to_owned())
}

pub fn cookie_name(text: &str) -> Result<String, String> {
    let text = text.trim();
    let name = text.strip_suffix('*').unwrap_or(text);
    if text.is_empty()
        || !name
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && !b"=;$*".contains(&byte))
    {
        return Err("expected a cookie's name, such as session or login_*".to_owned());
    }
    Ok(text.to_owned())
}

/// A member of `allow` or `deny`.
#[derive(Clone, Copy, Debug)]
pub enum Clients {
    All,
    In(IpNet),
}

impl Clients {
    /// How many bits of `address` this names; `None` if it does not cover the address.
    pub fn bits_of(self, address: IpAddr) -> Option<u8> {
        match self {
            Self::All => Some(0),
            Self::In(network) => network.contains(&address).then(|| network.prefix_len()),
        }
    }
}

pub fn clients(text: &str) -> Result<Clients, String> {
    if text.trim().eq_ignore_ascii_case("all") {
        return Ok(Clients::All);
    }
    match network(text)? {
        IpNet::V6(network) if network.addr().to_ipv4_mapped().is_some() => {
            Err("write an IPv4 address without ::ffff:".to_owned())
        }
        network => Ok(Clients::In(network)),
    }
}

/// A member of `allow_referer`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Referer {
    /// A request without the header.
    None,
    /// A host, or `*.` and a domain.
    Host(String),
}

pub fn referer(text: &str) -> Result<Referer, String> {
    match &*host_pattern(text)? {
        "none" => Ok(Referer::None),
        "blocked" | "server_names" => {
            Err("name each host, and none for requests without a Referer".to_owned())
        }
        host if host.starts_with('~') => {
            Err("expected a host such as tv.example or *.example, not a regex".to_owned())
        }
        host => Ok(Referer::Host(host.to_owned())),
    }
}

/// A number of requests in a period.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestRate {
    pub count: u32,
    pub period: Duration,
}

/// Parses `50/s`, or nginx's `50r/s`.
pub fn request_rate(text: &str) -> Result<RequestRate, String> {
    let text = text.to_ascii_lowercase();
    let rate = text.split_once('/').and_then(|(count, unit)| {
        let seconds = match unit.trim() {
            "s" | "sec" | "second" => 1,
            "m" | "min" | "minute" => 60,
            "h" | "hour" => 3600,
            _ => return None,
        };
        let count = count.trim().trim_end_matches('r').trim().parse().ok()?;
        let period = Duration::from_secs(seconds);
        (1..=MAX_RATE)
            .contains(&count)
            .then_some(RequestRate { count, period })
    });
    rate.ok_or_else(|| {
        format!("expected 1 to {MAX_RATE} requests a second, minute or hour, such as 50/s or 600/m")
    })
}

/// Parses bytes a second, as `800k` or `1MiB/s`, or bits, as `5Mbit`. Zero is no limit.
pub fn bandwidth(text: &str) -> Result<u64, String> {
    let expected = "expected bytes a second, such as 800k or 1MiB/s, or bits, such as 5Mbit";
    let text = text.trim();
    let text = text.strip_suffix("/s").unwrap_or(text);
    let bits = ["bit", "bits", "bps"]
        .iter()
        .find_map(|unit| text.strip_suffix(unit));
    let bytes = match bits {
        Some(number) => size(&format!("{number}B")).map(|bits| bits / 8),
        None if text.ends_with('b') => Err(String::new()),
        None => size(text),
    };
    match bytes {
        Ok(1..MIN_BANDWIDTH) => {
            Err("the minimum is 1KiB a second (a number with no unit is in bytes)".to_owned())
        }
        Ok(bytes) => Ok(bytes),
        Err(_) => Err(expected.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_read_as_people_type_them() {
        assert_eq!(
            ["800k", "1MiB/s", "8 Mbit", "16Mbps", "2MB", "0"].map(|text| bandwidth(text).unwrap()),
            [819_200, 1 << 20, 1_000_000, 2_000_000, 2_000_000, 0]
        );
        assert!(
            ["5Mb", "500", "fast", ""]
                .iter()
                .all(|text| bandwidth(text).is_err())
        );
        let per_minute = RequestRate {
            count: 30,
            period: Duration::from_secs(60),
        };
        assert_eq!(
            ["30r/m", " 30 / MIN"].map(request_rate),
            [Ok(per_minute), Ok(per_minute)]
        );
        assert!(
            ["50", "0/s", "1.5/s", "5/ms"]
                .iter()
                .all(|text| request_rate(text).is_err())
        );
    }

    #[test]
    fn a_regex_that_is_huge_or_needs_backtracking_is_refused() {
        assert!(path_regex("(?<!a)b").unwrap_err().contains("look-around"));
        assert!(
            path_regex("((a{100}){100}){100}")
                .unwrap_err()
                .contains("limit")
        );
        assert!(path_regex(r"^/(\w+)/(\w+)/seg-(\d+)\.ts$").is_ok());
    }

    #[test]
    fn fuzzing_rules_gives_errors_and_no_panic() {
        crate::fuzz::run(
            &[
                "50r/s",
                "5Mbit/s",
                "404=10s",
                "/a/$1",
                "https://{host}{uri}",
            ],
            |input| {
                let text = String::from_utf8_lossy(input);
                [
                    request_rate(&text).is_ok(),
                    bandwidth(&text).is_ok(),
                    status_lifetime(&text).is_ok(),
                    rewrite(&text).is_ok(),
                    redirect(&text).is_ok(),
                ]
                .contains(&true)
            },
        );
    }
}
