//! Entity tags: their weak and strong comparison (RFC 9110 §8.8.3.2), and what they are made of.

use std::time::SystemTime;

fn opaque_tag(etag: &[u8]) -> &[u8] {
    etag.strip_prefix(b"W/").unwrap_or(etag)
}

pub fn weakly_equal(a: &[u8], b: &[u8]) -> bool {
    opaque_tag(a) == opaque_tag(b)
}

pub fn strongly_equal(a: &[u8], b: &[u8]) -> bool {
    a == b && !a.starts_with(b"W/")
}

pub fn is_strong(etag: &[u8]) -> bool {
    !etag.is_empty() && !etag.starts_with(b"W/")
}

/// Whether an ETag holds a hash of the content, as an object store's does.
pub fn is_hash(etag: &[u8]) -> bool {
    const MD5_DIGITS: usize = 32;
    let mut runs = etag.split(|byte| !byte.is_ascii_hexdigit());
    runs.any(|digits| digits.len() >= MD5_DIGITS)
}

/// Whether an ETag is made from the second of Last-Modified, as nginx's is. It then tells versions
/// and files apart hardly better than that date does.
pub fn is_made_from(etag: &[u8], modified: SystemTime) -> bool {
    let seconds = modified
        .duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs();
    let spellings = [format!("{seconds:x}"), seconds.to_string()];
    let mut parts = etag.split(|byte| !byte.is_ascii_alphanumeric());
    parts.any(|part| {
        spellings
            .iter()
            .any(|spelling| part.eq_ignore_ascii_case(spelling.as_bytes()))
    })
}
