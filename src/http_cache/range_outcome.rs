//! Selects the part of an object to send, given a request's preconditions and ranges.

use http::header::RANGE;
use http::{HeaderMap, Method, StatusCode};

use super::conditional::{precondition, range_applies};
use super::head::Head;
use super::range::{MAX_RANGES, RangeSpec, Span, parse_range};

/// The last byte stated for an open range into a growing object: the largest integer that
/// JavaScript holds exactly, as RFC 8673 §4 suggests.
const GROWING_LAST: u64 = (1 << 53) - 1;

/// `bytes=0-`.
const EVERYTHING: RangeSpec = RangeSpec::From {
    start: 0,
    end: u64::MAX,
};
const UNSATISFIABLE: RangeOutcome = RangeOutcome::Bodiless(StatusCode::RANGE_NOT_SATISFIABLE);

/// The result of applying a request's preconditions and ranges to an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RangeOutcome {
    /// 304, 412 or 416.
    Bodiless(StatusCode),
    Whole,
    /// One range. In an object that is still growing, it may reach past the eventual end.
    Part(Span),
    /// Two or more ranges that do not overlap.
    Parts(Vec<Span>),
}

/// Applies a request's preconditions and ranges. `length` is `None` while the object is still
/// growing.
pub fn select(
    method: &Method,
    request: &HeaderMap,
    head: &Head,
    length: Option<u64>,
) -> RangeOutcome {
    if head.status.is_success()
        && let Some(status) = precondition(request, head)
    {
        return RangeOutcome::Bodiless(status);
    }
    let Some(range) = request.get(RANGE) else {
        return RangeOutcome::Whole;
    };
    if method != Method::GET || head.status != StatusCode::OK || !range_applies(request, head) {
        return RangeOutcome::Whole;
    }
    let Some(specs) = parse_range(range.as_bytes()) else {
        return RangeOutcome::Whole;
    };
    if specs.len() > MAX_RANGES {
        return UNSATISFIABLE;
    }
    match length {
        Some(length) => select_in_complete(&specs, length),
        None => select_in_growing(&specs),
    }
}

fn select_in_complete(specs: &[RangeSpec], length: u64) -> RangeOutcome {
    match specs {
        // A 206 cannot describe an empty body, and a server may ignore Range.
        [RangeSpec::Suffix(1..) | EVERYTHING] if length == 0 => RangeOutcome::Whole,
        [only] => only
            .within(length)
            .map_or(UNSATISFIABLE, RangeOutcome::Part),
        _ => {
            let spans = specs
                .iter()
                .filter_map(|spec| spec.within(length))
                .collect();
            match &coalesced(spans)[..] {
                [] => UNSATISFIABLE,
                [only] => RangeOutcome::Part(only.clone()),
                several => RangeOutcome::Parts(several.to_vec()),
            }
        }
    }
}

/// A server may ignore Range. It is ignored here for `0-`, which a plain 200 serves best, for a
/// suffix, which a 206 cannot describe while the end is unknown, and for several ranges.
fn select_in_growing(specs: &[RangeSpec]) -> RangeOutcome {
    match *specs {
        [EVERYTHING] => RangeOutcome::Whole,
        [RangeSpec::From { start, end }] if end == u64::MAX && start <= GROWING_LAST => {
            RangeOutcome::Part(start..GROWING_LAST + 1)
        }
        [RangeSpec::From { start, end }] if start < end => RangeOutcome::Part(start..end),
        _ => RangeOutcome::Whole,
    }
}

/// Sorts and merges the ranges if any overlap, so that no byte is sent twice. Otherwise the
/// viewer's order is kept.
fn coalesced(spans: Vec<Span>) -> Vec<Span> {
    let mut sorted = spans.clone();
    sorted.sort_by_key(|span| span.start);
    if sorted.windows(2).all(|pair| pair[0].end <= pair[1].start) {
        return spans;
    }
    sorted.dedup_by(|next, kept| {
        let joins = next.start <= kept.end;
        if joins {
            kept.end = kept.end.max(next.end);
        }
        joins
    });
    sorted
}

impl RangeOutcome {
    /// The smallest span that holds every selected byte; `None` if no byte is selected.
    pub fn bounding_range(&self, length: Option<u64>) -> Option<Span> {
        let span = match self {
            Self::Bodiless(_) => return None,
            Self::Whole => 0..length.unwrap_or(u64::MAX),
            Self::Part(span) => span.clone(),
            Self::Parts(spans) => {
                let start = spans.iter().map(|span| span.start).min()?;
                let end = spans.iter().map(|span| span.end).max()?;
                start..end
            }
        };
        (!span.is_empty()).then_some(span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::{head, headers};

    fn ranged(range: &str, length: Option<u64>) -> RangeOutcome {
        select(
            &Method::GET,
            &headers(&format!("Range: bytes={range}")),
            &head(200, ""),
            length,
        )
    }

    #[test]
    fn several_ranges_keep_their_order_unless_they_overlap() {
        assert_eq!(
            ranged("50-59,0-9,200-", Some(100)),
            RangeOutcome::Parts(vec![50..60, 0..10])
        );
        assert_eq!(
            ranged("50-59,0-9,5-19", Some(100)),
            RangeOutcome::Parts(vec![0..20, 50..60])
        );
        assert_eq!(ranged("0-,0-,0-", Some(100)), RangeOutcome::Part(0..100));
        assert_eq!(ranged("100-,200-", Some(100)), UNSATISFIABLE);
        assert_eq!(
            ranged(&"0-0,".repeat(MAX_RANGES + 1), Some(100)),
            UNSATISFIABLE
        );
    }

    #[test]
    fn a_growing_object_gives_ranges_that_reach_ahead() {
        assert_eq!(
            ranged("5-9007199254740991", None),
            RangeOutcome::Part(5..1 << 53)
        );
        assert_eq!(ranged("5-", None), RangeOutcome::Part(5..1 << 53));
        assert_eq!(ranged("0-", None), RangeOutcome::Whole);
        assert_eq!(ranged("-5", None), RangeOutcome::Whole);
    }

    #[test]
    fn an_empty_file_is_served_to_a_player_that_asks_for_all_of_it() {
        assert_eq!(ranged("0-", Some(0)), RangeOutcome::Whole);
        assert_eq!(ranged("0-9", Some(0)), UNSATISFIABLE);
    }

    #[test]
    fn ranges_and_conditions_apply_to_successful_gets_only() {
        let request = headers("Range: bytes=0-1");
        assert_eq!(
            select(&Method::HEAD, &request, &head(200, ""), Some(9)),
            RangeOutcome::Whole
        );
        let request = headers("Range: bytes=0-1\nIf-None-Match: *");
        assert_eq!(
            select(&Method::GET, &request, &head(404, ""), Some(9)),
            RangeOutcome::Whole
        );
    }
}
