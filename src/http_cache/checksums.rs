//! The headers that hold a checksum of one message's body, and so are wrong for any other range.

use http::{HeaderMap, HeaderName};

use super::headers::remove_where;

pub(super) fn is_checksum(name: &HeaderName) -> bool {
    let name = name.as_str();
    matches!(
        name,
        "content-md5" | "content-digest" | "digest" | "x-goog-hash" | "x-ms-content-crc64"
    ) || name.starts_with("x-amz-checksum-")
}

pub fn remove_checksums(headers: &mut HeaderMap) {
    remove_where(headers, is_checksum);
}
