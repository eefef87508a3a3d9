//! Cache-Control on requests and responses (RFC 9111 §5.2, RFC 5861), and CDN-Cache-Control
//! (RFC 9213).

use std::time::Duration;

use http::HeaderMap;
use http::header::CACHE_CONTROL;
use sfv::{BareItem, Dictionary, Item, ListEntry, Parser};

use super::headers::{members, number, split_once};

/// RFC 9111 §1.2.2: larger values count as this one.
const MAX_SECONDS: u64 = 1 << 31;

/// Parses delta-seconds (RFC 9111 §1.2.2).
pub fn seconds(digits: &[u8]) -> Option<Duration> {
    number(digits).map(|count| Duration::from_secs(count.min(MAX_SECONDS)))
}

/// Each Cache-Control directive's name and argument. An argument that is not a number is read as
/// zero, which errs toward stale (RFC 9111 §4.2.1).
fn directives(headers: &HeaderMap) -> impl Iterator<Item = (Vec<u8>, Option<Duration>)> {
    members(headers, CACHE_CONTROL).map(|member| match split_once(member, b'=') {
        None => (member.to_ascii_lowercase(), None),
        Some((name, value)) => {
            let unquoted = value
                .strip_prefix(b"\"")
                .and_then(|rest| rest.strip_suffix(b"\""));
            let value = seconds(unquoted.unwrap_or(value)).unwrap_or_default();
            (name.trim_ascii().to_ascii_lowercase(), Some(value))
        }
    })
}

/// Merges a repeated directive. Of conflicting values, the most restrictive wins.
fn keep_least(current: &mut Option<Duration>, value: Option<Duration>) {
    let value = value.unwrap_or_default();
    *current = Some(current.map_or(value, |known| known.min(value)));
}

/// The Cache-Control directives of a request.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RequestDirectives {
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl RequestDirectives {
    pub fn of(headers: &HeaderMap) -> Self {
        let mut parsed = Self::default();
        for (name, value) in directives(headers) {
            match &name[..] {
                b"no-cache" => parsed.no_cache = true,
                b"no-store" => parsed.no_store = true,
                b"only-if-cached" => parsed.only_if_cached = true,
                b"max-age" => keep_least(&mut parsed.max_age, value),
                b"min-fresh" => parsed.min_fresh = parsed.min_fresh.max(value),
                b"max-stale" => keep_least(&mut parsed.max_stale, value.or(Some(Duration::MAX))),
                b"stale-if-error" => keep_least(&mut parsed.stale_if_error, value),
                _ => {}
            }
        }
        parsed
    }
}

/// The caching directives of a response, from CDN-Cache-Control or else from Cache-Control.
#[derive(Debug, Default, PartialEq)]
pub struct ResponseDirectives {
    /// The directives came from CDN-Cache-Control, which also overrides Expires.
    pub targeted: bool,
    /// `max_age` comes from the route's settings, and not from the origin.
    pub is_configured: bool,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl ResponseDirectives {
    pub fn of(headers: &HeaderMap) -> Self {
        if let Some(targeted) = Self::from_cdn_cache_control(headers) {
            return targeted;
        }
        let mut parsed = Self::default();
        for (name, value) in directives(headers) {
            parsed.set(&name, value);
        }
        parsed
    }

    /// Whether the response may be stored although the request had Authorization (RFC 9111 §3.5).
    pub fn is_explicitly_shareable(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    /// `None` if the header is absent, empty or malformed (RFC 9213 §2.1).
    fn from_cdn_cache_control(headers: &HeaderMap) -> Option<Self> {
        let lines: Vec<_> = headers
            .get_all("cdn-cache-control")
            .iter()
            .map(|line| line.as_bytes())
            .collect();
        let dictionary: Dictionary = Parser::new(&lines.join(&b", "[..])).parse().ok()?;
        let mut parsed = Self {
            targeted: true,
            ..Self::default()
        };
        for (name, entry) in &dictionary {
            let value = match entry {
                ListEntry::Item(Item {
                    bare_item: BareItem::Boolean(false),
                    ..
                }) => continue,
                ListEntry::Item(Item {
                    bare_item: BareItem::Integer(count),
                    ..
                }) => seconds(count.to_string().as_bytes()),
                _ => None,
            };
            parsed.set(name.as_str().as_bytes(), value);
        }
        (!dictionary.is_empty()).then_some(parsed)
    }

    /// The forms of `private` and `no-cache` that list headers count as the plain ones.
    fn set(&mut self, name: &[u8], value: Option<Duration>) {
        match name {
            b"no-store" => self.no_store = true,
            b"no-cache" => self.no_cache = true,
            b"private" => self.private = true,
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"max-age" => keep_least(&mut self.max_age, value),
            b"s-maxage" => keep_least(&mut self.s_maxage, value),
            b"stale-while-revalidate" => keep_least(&mut self.stale_while_revalidate, value),
            b"stale-if-error" => keep_least(&mut self.stale_if_error, value),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::headers;

    fn max_age(lines: &str) -> Option<u64> {
        ResponseDirectives::of(&headers(lines))
            .max_age
            .map(|age| age.as_secs())
    }

    #[test]
    fn max_age_is_read_as_origins_write_it() {
        assert_eq!(max_age("Cache-Control: public,MAX-AGE=60"), Some(60));
        assert_eq!(max_age("Cache-Control: max-age=\"60\""), Some(60));
        assert_eq!(
            max_age("Cache-Control: x=\"max-age=9\", max-age=60"),
            Some(60)
        );
        assert_eq!(
            max_age("Cache-Control: max-age=60\nCache-Control: max-age=5"),
            Some(5)
        );
        assert_eq!(max_age("Cache-Control: max-age=-1"), Some(0));
        assert_eq!(
            max_age("Cache-Control: max-age=999999999999"),
            Some(1 << 31)
        );
    }

    #[test]
    fn a_valid_cdn_cache_control_replaces_cache_control() {
        let both = ResponseDirectives::of(&headers(
            "Cache-Control: no-store\nCDN-Cache-Control: max-age=60",
        ));
        assert!(!both.no_store && both.targeted);
        assert_eq!(
            max_age("Cache-Control: max-age=5\nCDN-Cache-Control: max-age=60"),
            Some(60)
        );
        assert_eq!(
            max_age("Cache-Control: max-age=5\nCDN-Cache-Control: max-age=60, &&"),
            Some(5)
        );
        assert_eq!(
            max_age("Cache-Control: max-age=5\nCDN-Cache-Control:"),
            Some(5)
        );
        assert_eq!(max_age("CDN-Cache-Control: max-age=\"60\""), Some(0));
    }

    #[test]
    fn max_stale_without_a_value_has_no_limit() {
        let request = RequestDirectives::of(&headers("Cache-Control: max-stale"));
        assert_eq!(request.max_stale, Some(Duration::MAX));
    }
}
