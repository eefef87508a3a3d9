//! Cache-Control on requests and responses (RFC 9111 §5.2, RFC 5861), and CDN-Cache-Control
//! (RFC 9213).

use std::time::Duration;

use http::header::{CACHE_CONTROL, EXPIRES};
use http::{HeaderMap, StatusCode};
use sfv::{BareItem, Dictionary, Item, ListEntry, Parser};

use super::headers::{members, number, split_once};
use super::lifetimes::Lifetimes;

/// RFC 9111 §1.2.2: larger values count as this one.
const MAX_SECONDS: u64 = 1 << 31;

pub fn seconds(digits: &[u8]) -> Option<Duration> {
    number(digits).map(|count| Duration::from_secs(count.min(MAX_SECONDS)))
}

/// Each directive's name and argument. An argument that is present but no number reads as zero,
/// which errs toward stale (RFC 9111 §4.2.1).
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

/// Of conflicting values, the most restrictive counts.
fn keep_least(slot: &mut Option<Duration>, value: Option<Duration>) {
    let value = value.unwrap_or_default();
    *slot = Some(slot.map_or(value, |known| known.min(value)));
}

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
        let mut found = Self::default();
        for (name, value) in directives(headers) {
            match &name[..] {
                b"no-cache" => found.no_cache = true,
                b"no-store" => found.no_store = true,
                b"only-if-cached" => found.only_if_cached = true,
                b"max-age" => keep_least(&mut found.max_age, value),
                b"min-fresh" => found.min_fresh = found.min_fresh.max(value),
                b"max-stale" => keep_least(&mut found.max_stale, value.or(Some(Duration::MAX))),
                b"stale-if-error" => keep_least(&mut found.stale_if_error, value),
                _ => {}
            }
        }
        found
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct ResponseDirectives {
    /// They came from CDN-Cache-Control, which also overrides Expires.
    pub targeted: bool,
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
        Self::targeted(headers).unwrap_or_else(|| {
            let mut found = Self::default();
            directives(headers).for_each(|(name, value)| found.set(&name, value));
            found
        })
    }

    pub fn amended(headers: &HeaderMap, status: StatusCode, lifetimes: &Lifetimes) -> Self {
        let mut found = Self::of(headers);
        lifetimes.amend(&mut found, status, headers.contains_key(EXPIRES));
        found
    }

    /// Whether it may be stored although the request had Authorization (RFC 9111 §3.5).
    pub fn is_shared_on_purpose(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    /// `None` if the header is absent, empty or malformed (RFC 9213 §2.1).
    fn targeted(headers: &HeaderMap) -> Option<Self> {
        let lines: Vec<_> = headers
            .get_all("cdn-cache-control")
            .iter()
            .map(|line| line.as_bytes())
            .collect();
        let dictionary: Dictionary = Parser::new(&lines.join(&b", "[..])).parse().ok()?;
        let mut found = Self {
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
            found.set(name.as_str().as_bytes(), value);
        }
        (!dictionary.is_empty()).then_some(found)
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
        let asked = RequestDirectives::of(&headers("Cache-Control: max-stale"));
        assert_eq!(asked.max_stale, Some(Duration::MAX));
    }
}
