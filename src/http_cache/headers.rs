//! The syntax that many headers share: lists, numbers and dates.

use std::time::SystemTime;

use http::header::{AsHeaderName, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

/// The members of a list header, over all its lines. Commas inside quotes do not split.
pub fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    headers
        .get_all(name)
        .into_iter()
        .flat_map(|line| split_list(line.as_bytes()))
}

/// The members of one line of a list header, trimmed, without the empty ones.
pub fn split_list(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let mut escaped = false;
    line.split(move |&byte| {
        let literal = escaped;
        escaped = quoted && !literal && byte == b'\\';
        quoted ^= !literal && byte == b'"';
        !quoted && byte == b','
    })
    .map(<[u8]>::trim_ascii)
    .filter(|member| !member.is_empty())
}

/// Removes every header whose name `is_unwanted`.
pub fn remove_where(headers: &mut HeaderMap, is_unwanted: impl Fn(&HeaderName) -> bool) {
    let unwanted: Vec<_> = headers
        .keys()
        .filter(|name| is_unwanted(name))
        .cloned()
        .collect();
    for name in unwanted {
        headers.remove(name);
    }
}

/// Parses decimal digits. Overflow saturates, as RFC 9111 §1.2.2 requires.
pub fn number(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let push = |sum: u64, digit: &u8| {
        sum.saturating_mul(10)
            .saturating_add(u64::from(digit - b'0'))
    };
    Some(digits.iter().fold(0, push))
}

pub fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

pub fn date(headers: &HeaderMap, name: impl AsHeaderName) -> Option<SystemTime> {
    let text = headers.get(name)?.to_str().ok()?;
    httpdate::parse_http_date(text)
        .ok()
        .or_else(|| careless_date(text))
}

/// A date in one of the three forms, but in another letter case or with the wrong day of the week
/// (RFC 9111 §4.2).
fn careless_date(text: &str) -> Option<SystemTime> {
    const DAYS: [&str; 7] = [
        "Monday",
        "Tuesday",
        "Wednesday",
        "Thursday",
        "Friday",
        "Saturday",
        "Sunday",
    ];
    let (day, rest) = text.split_at(text.find([',', ' '])?);
    let mut rest = rest.to_ascii_lowercase().replace("gmt", "GMT");
    let month = rest.find(|letter: char| letter.is_ascii_alphabetic())?;
    rest[month..=month].make_ascii_uppercase();
    DAYS.iter().find_map(|name| {
        let name = if day.len() == 3 { &name[..3] } else { name };
        httpdate::parse_http_date(&format!("{name}{rest}")).ok()
    })
}

/// The Content-Type in lower case, without its parameters. Empty if there is none.
pub fn media_type(headers: &HeaderMap) -> Vec<u8> {
    let value = headers
        .get(CONTENT_TYPE)
        .map_or(&[][..], HeaderValue::as_bytes);
    let kind = split_once(value, b';').map_or(value, |(kind, _)| kind);
    kind.trim_ascii().to_ascii_lowercase()
}

/// The stated body length. Transfer-Encoding overrides it (RFC 9112 §6.3).
pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    if headers.contains_key(http::header::TRANSFER_ENCODING) {
        return None;
    }
    number(members(headers, CONTENT_LENGTH).next()?)
}

/// Headers in a form that serde can carry. Each byte of a value is one character, so that values
/// which are not UTF-8 survive.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SerializedHeaders(Vec<(String, String)>);

impl<'a> FromIterator<(&'a HeaderName, &'a HeaderValue)> for SerializedHeaders {
    fn from_iter<I: IntoIterator<Item = (&'a HeaderName, &'a HeaderValue)>>(headers: I) -> Self {
        let text = |value: &HeaderValue| value.as_bytes().iter().copied().map(char::from).collect();
        Self(
            headers
                .into_iter()
                .map(|(name, value)| (name.to_string(), text(value)))
                .collect(),
        )
    }
}

impl SerializedHeaders {
    /// `None` if any header is not valid HTTP.
    pub fn to_headers(&self) -> Option<HeaderMap> {
        let mut headers = HeaderMap::new();
        for (name, value) in &self.0 {
            let bytes = value
                .chars()
                .map(|c| u8::try_from(c).ok())
                .collect::<Option<Vec<u8>>>()?;
            let name = name.parse::<HeaderName>().ok()?;
            headers
                .try_append(name, HeaderValue::from_bytes(&bytes).ok()?)
                .ok()?;
        }
        Some(headers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_protect_commas() {
        let found: Vec<_> = split_list(br#" a, b="1,\",2" ,, c"#).collect();
        assert_eq!(found, [&b"a"[..], br#"b="1,\",2""#, b"c"]);
    }

    #[test]
    fn numbers_saturate_and_take_no_sign() {
        assert_eq!(number(b"007"), Some(7));
        assert_eq!(number(b"99999999999999999999999"), Some(u64::MAX));
        assert_eq!(
            [number(b"+1"), number(b"-1"), number(b""), number(b"1.0")],
            [None; 4]
        );
    }

    #[test]
    fn values_outside_utf8_survive_json() {
        let mut headers = HeaderMap::new();
        headers.insert("title", HeaderValue::from_bytes(b"caf\xe9").unwrap());
        let json = serde_json::to_string(&headers.iter().collect::<SerializedHeaders>()).unwrap();
        assert_eq!(
            serde_json::from_str::<SerializedHeaders>(&json)
                .unwrap()
                .to_headers(),
            Some(headers)
        );
    }

    #[test]
    fn a_date_may_have_any_of_three_forms_and_any_case() {
        let parse = |text: &str| {
            date(
                &HeaderMap::from_iter([(http::header::EXPIRES, text.parse().unwrap())]),
                "expires",
            )
        };
        let right = parse("Thu, 18 Aug 2050 02:01:18 GMT");
        assert!(right.is_some());
        for text in [
            "THU, 18 AUG 2050 02:01:18 gmt",
            "thursday, 18-aug-50 02:01:18 Gmt",
            "mon aug 18 02:01:18 2050",
        ] {
            assert_eq!(parse(text), right, "{text}");
        }
        for text in [
            "0",
            "",
            "Thu, 18 Aug 2050 02:01:18 UTC",
            "Thu, 18 Aug 50 02:01:18 GMT",
            ", ",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
