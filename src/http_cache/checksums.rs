//! The headers that hold a checksum of one message's body, and so are wrong for any other range.

use http::{HeaderMap, HeaderName};

use super::headers::remove_where;

pub(super) fn is_checksum(name: &HeaderName) -> bool {
    const WORDS: [&str; 7] = [
        "checksum", "crc32", "crc64", "md5", "sha1", "sha256", "-hash",
    ];
    let name = name.as_str();
    matches!(name, "content-digest" | "digest") || WORDS.iter().any(|word| name.contains(word))
}

pub fn remove_checksums(headers: &mut HeaderMap) {
    remove_where(headers, is_checksum);
}
