//! Tells which URLs look like signed links. The origin checks such a link once for each request, so
//! a transfer that began in time must not be continued by a later one.

use std::ops::Range;

use http::HeaderMap;
use http::header::COOKIE;

use super::key::parameter_name;

/// Found within the parameter names of the common signing schemes.
const NAME_PARTS: [&str; 14] = [
    "sig", "token", "exp", "auth", "hash", "hmac", "md5", "key", "policy", "secure", "hdn",
    "ticket", "secret", "jwt",
];
/// Unix times from 2020 to 2100.
const TIMES: Range<u64> = 1_577_836_800..4_102_444_800;

/// The same for cookies, of which many hold tokens that guard nothing.
const COOKIE_NAME_PARTS: [&str; 5] = ["sig", "exp", "hmac", "policy", "hdn"];

fn has_any(name: &[u8], parts: &[&str]) -> bool {
    let is_within = |part: &&str| {
        name.windows(part.len())
            .any(|window| window.eq_ignore_ascii_case(part.as_bytes()))
    };
    parts.iter().any(is_within)
}

/// Whether `text` is a JSON Web Token, whose first part begins with `{"` in base64.
fn is_web_token(text: &str) -> bool {
    text.starts_with("eyJ") && text.contains('.')
}

pub fn has_signed_cookie(request: &HeaderMap) -> bool {
    let lines = request
        .get_all(COOKIE)
        .into_iter()
        .filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(';')).any(|cookie| {
        let (name, value) = cookie.split_once('=').unwrap_or_default();
        has_any(name.as_bytes(), &COOKIE_NAME_PARTS) || is_web_token(value)
    })
}

/// Whether a later request for `target` may be refused.
pub fn may_expire(target: &str) -> bool {
    let is_time = |text: &str| text.parse().is_ok_and(|time| TIMES.contains(&time));
    is_signed(target) || target.split(['/', '?', '&', '=', ',']).any(is_time)
}

/// The same, but a time alone is no proof: it may name a recording or a version.
pub fn is_signed(target: &str) -> bool {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let is_signature = |parameter: &str| {
        has_any(parameter_name(parameter).as_bytes(), &NAME_PARTS)
            || parameter.split('=').any(is_web_token)
    };
    let is_signed_folder =
        |part: &str| is_web_token(part) || (part.contains('=') && is_signature(part));
    query.split('&').any(is_signature) || path.split(['/', ',', '~']).any(is_signed_folder)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::headers;

    #[test]
    fn only_some_cookies_are_signatures() {
        assert!(has_signed_cookie(&headers(
            "Cookie: a=1; CloudFront-Signature=x"
        )));
        assert!(has_signed_cookie(&headers("Cookie: id=eyJa.b.c")));
        assert!(!has_signed_cookie(&headers("Cookie: _ga=1; csrftoken=x")));
    }

    #[test]
    fn signatures_and_deadlines_mark_a_link() {
        for target in [
            "/a.mp4?X-Amz-Date=20260101T000000Z&X-Amz-Signature=ab",
            "/a.mp4?st=ab&e=1798000000",
            "/a.mp4?md5=ab",
            "/ab/1798000000/a.mp4",
            "/st=1~exp=2/a.mp4",
            "/eyJa.b.c/a.mp4",
            "/a.mp4?txSecret=ab&txTime=6b",
        ] {
            assert!(may_expire(target), "{target}");
        }
        for target in [
            "/a.mp4",
            "/keynote/design.mp4?v=2&t=90",
            "/1798000000.ts",
            "/a?CMCD=bl%3D100",
        ] {
            assert!(!may_expire(target), "{target}");
        }
    }
}
