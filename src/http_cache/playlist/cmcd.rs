//! A player's hints of its next request (CTA-5004): `nor` and `nrr` in version 1, a list in version 2.

use http::HeaderMap;
use percent_encoding::percent_decode_str;
use sfv::{BareItem, Dictionary, Item, ListEntry, Parser};

use super::{ManifestBuilder, SegmentRef};
use crate::http_cache::{Span, parse_range};

fn text(item: &BareItem) -> Option<&str> {
    Some(item.as_string()?.as_str())
}

/// A suffix is of no use, since the length is not known.
fn span(range: &str) -> Option<Span> {
    parse_range(format!("bytes={range}").as_bytes())
        .filter(|_| !range.starts_with('-'))?
        .first()?
        .within(u64::MAX)
}

pub fn hinted(request: &HeaderMap, host: &str, target: &str) -> Vec<SegmentRef> {
    let in_query = || {
        target
            .split_once('?')?
            .1
            .split('&')
            .find_map(|parameter| parameter.strip_prefix("CMCD="))
    };
    let data = match request.get("cmcd-request") {
        Some(header) => header.as_bytes().to_vec(),
        None => percent_decode_str(in_query().unwrap_or_default()).collect(),
    };
    let keys: Dictionary = Parser::new(&data).parse().unwrap_or_default();
    let string = |name: &str| match keys.get(name)? {
        ListEntry::Item(item) => text(&item.bare_item),
        ListEntry::InnerList(_) => None,
    };
    let hints: Vec<(String, Option<&str>)> = match keys.get("nor") {
        Some(ListEntry::InnerList(list)) => {
            let hint = |item: &'_ Item| Some(text(&item.bare_item)?.to_owned());
            list.items
                .iter()
                .filter_map(|item| Some((hint(item)?, item.params.get("r").and_then(text))))
                .collect()
        }
        _ => match (string("nor"), string("nrr")) {
            (None, None) => return Vec::new(),
            (path, range) => {
                vec![(
                    percent_decode_str(path.unwrap_or_default())
                        .decode_utf8_lossy()
                        .into_owned(),
                    range,
                )]
            }
        },
    };
    let Some(mut reading) = ManifestBuilder::at(host, target) else {
        return Vec::new();
    };
    let base = reading.url.clone();
    let piece = |(path, range): (String, Option<&str>)| match range {
        Some(range) => reading.piece(&base, &path, Some(span(range)?)),
        None => reading.piece(&base, &path, None),
    };
    hints.into_iter().filter_map(piece).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::playlist::shown;
    use crate::http_cache::testing::headers;

    #[test]
    fn hints_are_read_in_both_versions_and_both_places() {
        let hints = |lines: &str, target: &str| shown(&hinted(&headers(lines), "cdn", target));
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
