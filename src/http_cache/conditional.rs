//! Evaluates a viewer's preconditions against a stored head (RFC 9110 §13).

use http::header::{IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE};
use http::{HeaderMap, HeaderName, StatusCode};

use super::etag::{strongly_equal, weakly_equal};
use super::head::Head;
use super::headers::{date, members};

/// Whether the list in header `name` matches the head; `None` if the header is absent.
fn etag_list_matches(
    request: &HeaderMap,
    name: HeaderName,
    head: &Head,
    equal: fn(&[u8], &[u8]) -> bool,
) -> Option<bool> {
    request.get(&name)?;
    let matches = |tag: &[u8]| {
        tag == b"*"
            || head
                .etag
                .as_ref()
                .is_some_and(|etag| equal(tag, etag.as_bytes()))
    };
    Some(members(request, name).any(matches))
}

/// 412 or 304 if a precondition calls for one, in the order of RFC 9110 §13.2.2.
pub fn precondition(request: &HeaderMap, head: &Head) -> Option<StatusCode> {
    let is_unmodified_since = || Some(head.last_modified? <= date(request, IF_UNMODIFIED_SINCE)?);
    let is_met =
        etag_list_matches(request, IF_MATCH, head, strongly_equal).or_else(is_unmodified_since);
    if is_met == Some(false) {
        return Some(StatusCode::PRECONDITION_FAILED);
    }
    // Without Last-Modified a cache compares with Date (RFC 9111 §4.3.2).
    let modified = head.last_modified.unwrap_or(head.date);
    let is_unchanged = etag_list_matches(request, IF_NONE_MATCH, head, weakly_equal)
        .or_else(|| Some(modified <= date(request, IF_MODIFIED_SINCE)?));
    (is_unchanged == Some(true)).then_some(StatusCode::NOT_MODIFIED)
}

/// Whether If-Range, if there is one, lets Range apply (RFC 9110 §13.1.5).
pub fn range_applies(request: &HeaderMap, head: &Head) -> bool {
    let Some(condition) = request.get(IF_RANGE) else {
        return true;
    };
    match date(request, IF_RANGE) {
        Some(date) => head.strong_last_modified() == Some(date),
        None => head
            .etag
            .as_ref()
            .is_some_and(|etag| strongly_equal(etag.as_bytes(), condition.as_bytes())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::{date, head, headers};

    fn stored() -> Head {
        head(200, &format!("ETag: \"a\"\nLast-Modified: {}", date(-10)))
    }

    fn status(request: &str) -> Option<u16> {
        precondition(&headers(request), &stored()).map(|status| status.as_u16())
    }

    #[test]
    fn entity_tags_outrank_dates() {
        assert_eq!(status("If-None-Match: \"b\", W/\"a\""), Some(304));
        assert_eq!(status("If-None-Match: *"), Some(304));
        assert_eq!(
            status(&format!(
                "If-None-Match: \"b\"\nIf-Modified-Since: {}",
                date(0)
            )),
            None
        );
        assert_eq!(
            status(&format!(
                "If-Match: \"a\"\nIf-Unmodified-Since: {}",
                date(-99)
            )),
            None
        );
        assert_eq!(status("If-Match: W/\"a\"\nIf-None-Match: \"a\""), Some(412));
    }

    #[test]
    fn dates_are_compared_and_bad_ones_ignored() {
        assert_eq!(
            status(&format!("If-Modified-Since: {}", date(-10))),
            Some(304)
        );
        assert_eq!(status(&format!("If-Modified-Since: {}", date(-11))), None);
        assert_eq!(
            status(&format!("If-Unmodified-Since: {}", date(-11))),
            Some(412)
        );
        assert_eq!(
            status("If-Modified-Since: yesterday\nIf-Unmodified-Since: never"),
            None
        );
    }

    #[test]
    fn if_range_needs_an_exact_strong_match() {
        let applies =
            |value: &str| range_applies(&headers(&format!("If-Range: {value}")), &stored());
        assert!(applies("\"a\"") && applies(&date(-10)));
        assert!(!applies("W/\"a\"") && !applies("\"b\"") && !applies(&date(-9)));
    }
}
