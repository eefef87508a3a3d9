//! Several ranges in one response (RFC 9110 §14.6).

use bytes::Bytes;
use futures_util::{Stream, stream};
use http::HeaderValue;

use crate::fetch::Reader;
use crate::http_cache::{Span, content_range};
use crate::plan::FetchError;

/// The layout of a `multipart/byteranges` body.
pub struct Multipart {
    boundary: String,
    /// Each part's delimiter and headers, and its range. The closing delimiter has an empty range.
    parts: Vec<(Bytes, Span)>,
}

impl Multipart {
    pub fn new(content_type: Option<&HeaderValue>, spans: Vec<Span>, length: Option<u64>) -> Self {
        let boundary = hex::encode(rand::random::<[u8; 12]>());
        let content_type_line = content_type
            .map(|value| [b"Content-Type: ", value.as_bytes(), b"\r\n"].concat())
            .unwrap_or_default();
        let part = |span: Span| {
            let range = content_range(Some(&span), length);
            let part_headers = [
                b"\r\n--",
                boundary.as_bytes(),
                b"\r\n",
                &content_type_line,
                b"Content-Range: ",
                range.as_bytes(),
                b"\r\n\r\n",
            ];
            (part_headers.concat().into(), span)
        };
        let mut parts: Vec<_> = spans.into_iter().map(part).collect();
        parts.push((format!("\r\n--{boundary}--\r\n").into(), 0..0));
        Self { boundary, parts }
    }

    pub fn content_type(&self) -> HeaderValue {
        let value =
            HeaderValue::try_from(format!("multipart/byteranges; boundary={}", self.boundary));
        value.unwrap_or(HeaderValue::from_static("multipart/byteranges"))
    }

    pub fn length(&self) -> u64 {
        self.parts
            .iter()
            .map(|(part_headers, span)| part_headers.len() as u64 + (span.end - span.start))
            .sum()
    }

    pub fn stream(self, mut reader: Reader) -> impl Stream<Item = Result<Bytes, FetchError>> {
        // An empty range makes the stream begin with the first part's headers.
        reader.seek(0..0);
        stream::try_unfold(
            (reader, self.parts.into_iter()),
            |(mut reader, mut parts)| async move {
                let bytes = reader.next().await?.or_else(|| {
                    let (part_headers, span) = parts.next()?;
                    reader.seek(span);
                    Some(part_headers)
                });
                Ok(bytes.map(|bytes| (bytes, (reader, parts))))
            },
        )
    }
}
