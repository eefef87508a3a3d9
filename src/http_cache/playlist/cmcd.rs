//! CMCD hints (CTA-5004) of a player's next request: `nor` and `nrr` in version 1, and a list in
//! `nor` in version 2.

use http::HeaderMap;
use percent_encoding::percent_decode_str;
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::builder::ManifestBuilder;
use super::context::Context;
use super::segment::SegmentRef;
use crate::http_cache::key::push_filtered;
use crate::http_cache::range::{Span, parse_range};

/// A request that a player expects to make next.
struct Hint<'a> {
    /// Relative to the current request.
    reference: String,
    range: Option<&'a str>,
}

fn as_str(item: &BareItem) -> Option<&str> {
    Some(item.as_string()?.as_str())
}

/// Parses a hinted range. A suffix range gives `None`, since the object's length is not known.
fn parse_span(range: &str) -> Option<Span> {
    if range.starts_with('-') {
        return None;
    }
    let specs = parse_range(format!("bytes={range}").as_bytes())?;
    specs.first()?.within(u64::MAX)
}

/// The request's CMCD data, from the CMCD-Request header or else from the query.
fn cmcd_data(request: &HeaderMap, target: &str) -> Vec<u8> {
    if let Some(header) = request.get("cmcd-request") {
        return header.as_bytes().to_vec();
    }
    let Some((_, query)) = target.split_once('?') else {
        return Vec::new();
    };
    let encoded = query
        .split('&')
        .find_map(|parameter| parameter.strip_prefix("CMCD="));
    percent_decode_str(encoded.unwrap_or_default()).collect()
}

/// The target without its CMCD parameter.
pub fn without_cmcd(target: &str) -> String {
    let mut rest = String::new();
    push_filtered(&mut rest, target, |name| name != "CMCD");
    rest
}

fn hints(keys: &Dictionary) -> Vec<Hint<'_>> {
    // Version 2: a list of references, each with its range as the parameter `r`.
    if let Some(ListEntry::InnerList(list)) = keys.get("nor") {
        return list
            .items
            .iter()
            .filter_map(|item| {
                Some(Hint {
                    reference: as_str(&item.bare_item)?.to_owned(),
                    range: item.params.get("r").and_then(as_str),
                })
            })
            .collect();
    }
    // Version 1: one percent-encoded reference, or one range, or both.
    let string = |name: &str| match keys.get(name)? {
        ListEntry::Item(item) => as_str(&item.bare_item),
        ListEntry::InnerList(_) => None,
    };
    let encoded = string("nor");
    let range = string("nrr");
    if encoded.is_none() && range.is_none() {
        return Vec::new();
    }
    let reference = percent_decode_str(encoded.unwrap_or_default())
        .decode_utf8_lossy()
        .into_owned();
    vec![Hint { reference, range }]
}

/// The segments on the same host that a request says the player will want next.
pub fn hinted_segments(request: &HeaderMap, host: &str, target: &str) -> Vec<SegmentRef> {
    let data = cmcd_data(request, target);
    let keys: Dictionary = Parser::new(&data).parse().unwrap_or_default();
    let hints = hints(&keys);
    if hints.is_empty() {
        return Vec::new();
    }
    let context = Context::plain(host, target);
    let Some(mut builder) = ManifestBuilder::new(&context) else {
        return Vec::new();
    };
    let base = builder.url.clone();
    let resolve = |hint: Hint| {
        let span = match hint.range {
            Some(range) => Some(parse_span(range)?),
            None => None,
        };
        builder.resolve(&base, &hint.reference, span)
    };
    hints.into_iter().filter_map(resolve).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::playlist::testing::describe;
    use crate::http_cache::testing::headers;

    #[test]
    fn hints_are_read_in_both_versions_and_both_places() {
        let hints =
            |lines: &str, target: &str| describe(&hinted_segments(&headers(lines), "cdn", target));
        assert_eq!(
            hints(r#"CMCD-Request: bl=2,nor="..%2Fsd%2F2.ts""#, "/a/hd/1.ts"),
            "/a/sd/2.ts"
        );
        assert_eq!(
            hints(
                "",
                "/a/1.ts?x&CMCD=bs%2Cnor%3D%22..%252F2.ts%22%2Cnrr%3D%225-9%22"
            ),
            "/2.ts@5..10"
        );
        assert_eq!(
            hints(r#"CMCD-Request: nrr="5-9""#, "/a.mp4?v=1"),
            "/a.mp4?v=1@5..10"
        );
        assert_eq!(
            hints(
                r#"CMCD-Request: nor=("2.ts" "3.ts";r="0-4" "//other/4.ts")"#,
                "/1.ts"
            ),
            "/2.ts /3.ts@0..5"
        );
        assert_eq!(hints(r#"CMCD-Request: nor="a"#, "/1.ts"), "");
    }
}
