//! The weak and strong comparison of entity tags (RFC 9110 §8.8.3.2).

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
