//! Files that grow while they are served, such as a recording or a single-file HLS stream. Their
//! stored length is not to be trusted against a viewer who has heard of later bytes.

use std::time::Duration;

use http::header::RANGE;
use http::{HeaderMap, StatusCode};

use super::freshness::elapsed;
use super::head::Head;
use super::range::{RangeSpec, parse_range};

/// A file that had been still for this long when it was last validated is taken to be finished.
const FINISHED_AFTER: Duration = Duration::from_secs(600);

/// Whether the origin must be asked again before a request is answered from a copy of this length.
pub fn may_have_outgrown(request: &HeaderMap, head: &Head, length: u64) -> bool {
    let Some(ranges) = request
        .get(RANGE)
        .and_then(|range| parse_range(range.as_bytes()))
    else {
        return false;
    };
    // A long range from the first byte is how caches and players ask for a file of unknown length.
    let is_past_the_end = |range: &RangeSpec| match *range {
        RangeSpec::From { start, end } => {
            start >= length || (start > 0 && end > length && end != u64::MAX)
        }
        RangeSpec::Suffix(_) => false,
    };
    head.status == StatusCode::OK && ranges.iter().any(is_past_the_end) && may_grow(head)
}

fn may_grow(head: &Head) -> bool {
    if let Some(modified) = head.last_modified {
        return elapsed(modified, head.date) < FINISHED_AFTER;
    }
    !head.states_lifetime()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::{date, head, headers};

    fn is_doubted(range: &str, response: &str) -> bool {
        may_have_outgrown(
            &headers(&format!("Range: bytes={range}")),
            &head(200, response),
            100,
        )
    }

    #[test]
    fn only_a_range_that_names_later_bytes_doubts_the_length() {
        let recent = format!("Last-Modified: {}", date(-5));
        for range in ["100-", "100-199", "50-100", "0-9,200-"] {
            assert!(is_doubted(range, &recent), "{range}");
        }
        for range in ["0-", "0-999", "50-", "50-99", "-500"] {
            assert!(!is_doubted(range, &recent), "{range}");
        }
    }

    #[test]
    fn an_old_file_or_one_with_only_a_stated_lifetime_is_finished() {
        assert!(!is_doubted(
            "100-",
            &format!("Last-Modified: {}", date(-600))
        ));
        assert!(!is_doubted("100-", "Cache-Control: max-age=60"));
        assert!(is_doubted("100-", "ETag: \"a\""));
    }
}
