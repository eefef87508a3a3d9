//! Where the body of an origin's response lies in the object. This is checked before any of the
//! body is stored.

use http::header::{CONTENT_ENCODING, CONTENT_RANGE};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use super::headers::content_length;
use super::range::{Span, parse_content_range};

/// The bytes of an object that one response body holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BodyRange {
    pub span: Span,
    /// The object's length, if the response states it.
    pub total: Option<u64>,
}

/// How a response to a range request contradicts itself or the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidRangeResponse {
    #[error("a 206 without a valid Content-Range")]
    NoRange,
    #[error("a range other than the one requested")]
    OtherRange,
    #[error("a body whose length differs from its Content-Range")]
    OtherLength,
    #[error("a range that was compressed after it was cut")]
    Compressed,
    #[error("a range of an object whose length is unknown")]
    UnknownTotal,
    #[error("a 200 whose body may be only a range")]
    PartAsWhole,
}

impl BodyRange {
    pub fn whole(total: Option<u64>) -> Self {
        Self {
            span: 0..total.unwrap_or(u64::MAX),
            total,
        }
    }

    /// Validates a response to a request for the range `requested`, or for the whole object.
    pub fn of(
        status: StatusCode,
        response: &HeaderMap,
        requested: Option<&Span>,
    ) -> Result<Self, InvalidRangeResponse> {
        let length = if status == StatusCode::NO_CONTENT {
            Some(0)
        } else {
            content_length(response)
        };
        let stated = response
            .get(CONTENT_RANGE)
            .and_then(|value| parse_content_range(value.as_bytes()));
        if status != StatusCode::PARTIAL_CONTENT {
            let requested = match requested {
                Some(requested) if status == StatusCode::OK => requested,
                _ => return Ok(Self::whole(length)),
            };
            // Some origins send only the range and still say 200. So a body that is as long as the
            // range, or that could be the object's tail, is not trusted to be the whole object.
            let requested_length = requested.end - requested.start;
            let may_be_partial = match (stated, length) {
                (Some((span, total)), _) => span.start > 0 || Some(span.end) != total,
                (None, Some(length)) => {
                    length == requested_length || (requested.start > 0 && length < requested_length)
                }
                (None, None) => requested.start > 0,
            };
            return if may_be_partial {
                Err(InvalidRangeResponse::PartAsWhole)
            } else {
                Ok(Self::whole(length))
            };
        }
        let (span, total) = stated.ok_or(InvalidRangeResponse::NoRange)?;
        let usable = match requested {
            Some(requested) => span.contains(&requested.start),
            None => span.start == 0 && Some(span.end) == total,
        };
        if !usable {
            Err(InvalidRangeResponse::OtherRange)
        } else if total.is_none() {
            Err(InvalidRangeResponse::UnknownTotal)
        } else if length.is_some_and(|length| length != span.end - span.start) {
            Err(InvalidRangeResponse::OtherLength)
        } else if length.is_none() && response.contains_key(CONTENT_ENCODING) {
            Err(InvalidRangeResponse::Compressed)
        } else {
            Ok(Self { span, total })
        }
    }

    pub fn covers(&self, wanted: &Span) -> bool {
        self.span.start <= wanted.start && wanted.end <= self.span.end
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::headers;

    fn read(status: u16, response: &str) -> Result<BodyRange, InvalidRangeResponse> {
        BodyRange::of(
            StatusCode::from_u16(status).unwrap(),
            &headers(response),
            Some(&(100..200)),
        )
    }

    #[test]
    fn valid_responses_give_their_range() {
        let part = |span| {
            Ok(BodyRange {
                span,
                total: Some(500),
            })
        };
        assert_eq!(
            read(206, "Content-Range: bytes 100-199/500\nContent-Length: 100"),
            part(100..200)
        );
        assert_eq!(read(206, "Content-Range: bytes 50-149/500"), part(50..150));
        assert_eq!(read(200, "Content-Length: 500"), part(0..500));
        assert_eq!(
            BodyRange::of(StatusCode::OK, &HeaderMap::new(), Some(&(0..100))),
            Ok(BodyRange::whole(None))
        );
        assert_eq!(
            read(404, "Content-Length: 100"),
            Ok(BodyRange::whole(Some(100)))
        );
    }

    #[test]
    fn each_invalid_range_response_has_its_own_error() {
        assert_eq!(
            read(206, "Content-Length: 100"),
            Err(InvalidRangeResponse::NoRange)
        );
        assert_eq!(
            read(206, "Content-Range: bytes 101-199/500"),
            Err(InvalidRangeResponse::OtherRange)
        );
        assert_eq!(
            read(206, "Content-Range: bytes 100-199/500\nContent-Length: 500"),
            Err(InvalidRangeResponse::OtherLength)
        );
        assert_eq!(
            read(
                206,
                "Content-Range: bytes 100-199/500\nContent-Encoding: gzip"
            ),
            Err(InvalidRangeResponse::Compressed)
        );
        assert_eq!(
            read(206, "Content-Range: bytes 100-199/*"),
            Err(InvalidRangeResponse::UnknownTotal)
        );
        assert_eq!(
            read(200, "Content-Range: bytes 100-199/500"),
            Err(InvalidRangeResponse::PartAsWhole)
        );
        assert_eq!(
            read(200, "Content-Length: 100"),
            Err(InvalidRangeResponse::PartAsWhole)
        );
        assert_eq!(
            read(200, "Content-Length: 30"),
            Err(InvalidRangeResponse::PartAsWhole)
        );
        assert_eq!(read(200, ""), Err(InvalidRangeResponse::PartAsWhole));
    }
}
