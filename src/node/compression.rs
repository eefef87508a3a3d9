//! Compresses text on its way to a viewer. The cache holds only the origin's plain bytes, so ranges,
//! purges and peers know nothing of this.

use std::time::Duration;

use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CONTENT_ENCODING, CONTENT_LENGTH, ETAG, IF_NONE_MATCH, VARY,
};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::body::Body;
use super::proxy_response::ProxyResponse;
use super::state::Node;
use crate::fetch::CacheRequest;
use crate::http_cache::{Coding, content_length, is_compressible, members, remove_checksums};

/// Shorter text gains nothing, and longer text would keep its viewer waiting.
const MIN_LENGTH: u64 = 128;
const MAX_LENGTH: u64 = 8 << 20;
/// Text that takes longer to arrive is sent on as it comes.
const MAX_WAIT: Duration = Duration::from_secs(1);

/// A weak ETag stands for the same text in any coding, and no range can be resumed on it.
fn weaken_etag(headers: &mut HeaderMap) {
    if let Some(etag) = headers
        .get(ETAG)
        .filter(|etag| !etag.as_bytes().starts_with(b"W/"))
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", etag.as_bytes()].concat())
    {
        headers.insert(ETAG, weak);
    }
}

fn label_as(coding: Coding, headers: &mut HeaderMap) {
    headers.insert(CONTENT_ENCODING, HeaderValue::from_static(coding.name()));
    headers.remove(CONTENT_LENGTH);
    headers.remove(ACCEPT_RANGES);
    remove_checksums(headers);
    weaken_etag(headers);
}

impl Node {
    /// Compresses a whole response of text in `coding`, which is what the viewer accepts. Any other
    /// response for that text only says that it varies.
    pub(super) async fn compress(
        &self,
        request: &CacheRequest,
        coding: Option<Coding>,
        response: &mut ProxyResponse,
    ) {
        let path = request.key.path();
        let headers = &mut response.headers;
        let is_text = match response.status {
            StatusCode::OK | StatusCode::PARTIAL_CONTENT => is_compressible(path, headers),
            // A 304 has no Content-Type.
            StatusCode::NOT_MODIFIED => match self
                .fetcher
                .store
                .get_in_memory(&request.key, &request.headers)
            {
                Some(object) => is_compressible(path, &object.head().headers(0)),
                None => is_compressible(path, headers),
            },
            _ => false,
        };
        if !is_text {
            return;
        }
        if !members(headers, VARY).any(|name| name.eq_ignore_ascii_case(ACCEPT_ENCODING.as_ref())) {
            headers.append(VARY, HeaderValue::from_static("Accept-Encoding"));
        }
        let Some(coding) = coding else { return };
        if response.status != StatusCode::OK {
            let has_compressed_copy =
                members(&request.headers, IF_NONE_MATCH).any(|etag| etag.starts_with(b"W/"));
            if response.status == StatusCode::NOT_MODIFIED && has_compressed_copy {
                weaken_etag(headers);
            }
            return;
        }
        if content_length(headers)
            .is_some_and(|length| !(MIN_LENGTH..=MAX_LENGTH).contains(&length))
        {
            return;
        }
        if request.is_head_request() {
            return label_as(coding, headers);
        }
        if let Some(plain) = response.body.gather(MAX_LENGTH, MAX_WAIT).await
            && plain.len() as u64 >= MIN_LENGTH
            && let Some(compressed) = self.compressor.compressed(&plain, coding).await
        {
            label_as(coding, headers);
            response.body = Body::Whole(compressed);
        }
    }
}
