//! The syntax of Range and Content-Range (RFC 9110 §14).

use http::HeaderValue;

use super::headers::{number, split_list, split_once};

/// The most ranges that one request may name.
pub const MAX_RANGES: usize = 100;

/// A range of bytes, `start..end`. An `end` of `u64::MAX` means "to the end of the object".
pub type Span = std::ops::Range<u64>;

/// One range in a Range header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeSpec {
    /// `first-last` or `first-`; `end` is exclusive.
    From { start: u64, end: u64 },
    /// `-length`.
    Suffix(u64),
}

impl RangeSpec {
    fn parse(spec: &[u8]) -> Option<Self> {
        match split_once(spec, b'-')? {
            (b"", length) => Some(Self::Suffix(number(length)?)),
            (first, b"") => Some(Self::From {
                start: number(first)?,
                end: u64::MAX,
            }),
            (first, last) => {
                let start = number(first)?;
                let last = number(last)?;
                (start <= last).then_some(Self::From {
                    start,
                    end: last.saturating_add(1),
                })
            }
        }
    }

    /// The bytes that the range selects in an object of `length`, if any.
    pub fn within(self, length: u64) -> Option<Span> {
        let span = match self {
            Self::From { start, end } => start..end.min(length),
            Self::Suffix(count) => length.saturating_sub(count)..length,
        };
        (!span.is_empty()).then_some(span)
    }
}

impl std::fmt::Display for RangeSpec {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::From {
                start,
                end: u64::MAX,
            } => write!(f, "{start}-"),
            Self::From { start, end } => write!(f, "{start}-{}", end - 1),
            Self::Suffix(count) => write!(f, "-{count}"),
        }
    }
}

/// The ranges of a Range header, cut off after one more than [`MAX_RANGES`]. `None` means that the
/// header is to be ignored: it is malformed or in another unit.
pub fn parse_range(value: &[u8]) -> Option<Vec<RangeSpec>> {
    let (unit, list) = split_once(value, b'=')?;
    let specs: Vec<_> = split_list(list)
        .take(MAX_RANGES + 1)
        .map(RangeSpec::parse)
        .collect::<Option<_>>()?;
    (unit.eq_ignore_ascii_case(b"bytes") && !specs.is_empty()).then_some(specs)
}

/// A Content-Range header, with `*` for what is `None`.
pub fn content_range(span: Option<&Span>, length: Option<u64>) -> HeaderValue {
    let text = match (span, length) {
        (Some(span), Some(length)) => format!("bytes {}-{}/{length}", span.start, span.end - 1),
        (Some(span), None) => format!("bytes {}-{}/*", span.start, span.end - 1),
        (None, Some(length)) => format!("bytes */{length}"),
        (None, None) => "bytes */*".to_owned(),
    };
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""))
}

/// The span and the object's length (`None` for `*`) in a Content-Range header.
pub fn parse_content_range(value: &[u8]) -> Option<(Span, Option<u64>)> {
    let (unit, rest) = split_once(value, b' ')?;
    let (range, total) = split_once(rest.trim_ascii(), b'/')?;
    let (first, last) = split_once(range, b'-')?;
    let span = number(first)?..number(last)?.checked_add(1)?;
    let total = if total == b"*" {
        None
    } else {
        Some(number(total)?)
    };
    let is_valid = !span.is_empty() && total.is_none_or(|total| span.end <= total);
    (unit.eq_ignore_ascii_case(b"bytes") && is_valid).then_some((span, total))
}

/// The value of a Range header that asks for `span`, which must not be empty.
pub fn range_header(span: &Span) -> String {
    match span.end {
        u64::MAX => format!("bytes={}-", span.start),
        end => format!("bytes={}-{}", span.start, end - 1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spans(value: &str) -> Option<Vec<(u64, u64)>> {
        let specs = parse_range(value.as_bytes())?;
        Some(
            specs
                .iter()
                .filter_map(|spec| spec.within(100))
                .map(|span| (span.start, span.end))
                .collect(),
        )
    }

    #[test]
    fn ranges_are_clipped_to_the_object() {
        assert_eq!(
            spans("Bytes=0-0, 90-,,-5 ,-500"),
            Some(vec![(0, 1), (90, 100), (95, 100), (0, 100)])
        );
        assert_eq!(
            spans("bytes=5-99999999999999999999999"),
            Some(vec![(5, 100)])
        );
        assert_eq!(spans("bytes=100-,-0"), Some(vec![]));
    }

    #[test]
    fn a_malformed_range_is_ignored() {
        for value in [
            "bytes=",
            "bytes=5-1",
            "bytes=a-",
            "bytes=-",
            "bytes=1-2,x",
            "frames=1-2",
            "0-1",
            "bytes=+1-2",
        ] {
            assert_eq!(spans(value), None, "{value}");
        }
    }

    #[test]
    fn a_content_range_must_be_possible() {
        assert_eq!(parse_content_range(b"bytes 1-2/3"), Some((1..3, Some(3))));
        assert_eq!(parse_content_range(b"bytes 1-2/*"), Some((1..3, None)));
        for value in [
            "bytes 1-3/3",
            "bytes 2-1/3",
            "bytes */3",
            "items 1-2/3",
            "bytes 1-2",
        ] {
            assert_eq!(parse_content_range(value.as_bytes()), None, "{value}");
        }
    }
}
