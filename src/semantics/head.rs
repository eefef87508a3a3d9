//! A stored reply's status and fields, with all that a hit needs from them worked out once.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{
    ACCEPT_RANGES, AGE, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH,
    LAST_MODIFIED,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize};

use super::conditional::weakly_equal;
use super::fields::{PortableFields, date};
use super::forwarding::remove_hop_by_hop;
use super::freshness::{Freshness, Grace, Timing, elapsed};
use super::lifetimes::Lifetimes;
use super::vary::Selector;

#[derive(Clone, Debug)]
pub struct Head {
    /// 200 for a reply that arrived as 206: a head describes the whole object.
    pub status: StatusCode,
    pub freshness: Freshness,
    pub selector: Selector,
    pub etag: Option<HeaderValue>,
    pub last_modified: Option<SystemTime>,
    pub date: SystemTime,
    fields: Box<[(HeaderName, HeaderValue)]>,
}

/// A head as it travels to a peer or to the disk. Its times count back from the moment it was
/// made, so that clocks need not agree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PortableHead {
    status: u16,
    fields: PortableFields,
    selecting: PortableFields,
    age_ms: u64,
    checked_ms_ago: u64,
    /// A route's settings or a soft purge may make these differ from what the fields say.
    lifetime_ms: u64,
    grace: Grace,
}

/// Copies the values into one block. As parsed, they keep a connection's whole read buffer alive.
fn packed(headers: &HeaderMap) -> Box<[(HeaderName, HeaderValue)]> {
    let values: Vec<&[u8]> = headers.iter().map(|(_, value)| value.as_bytes()).collect();
    let mut block = Bytes::from(values.concat());
    let mut field = |(name, value): (&HeaderName, &HeaderValue)| {
        let copy = HeaderValue::from_maybe_shared(block.split_to(value.len()));
        (name.clone(), copy.unwrap_or_else(|_| value.clone()))
    };
    headers.iter().map(&mut field).collect()
}

impl Head {
    pub fn new(
        status: StatusCode,
        reply: &HeaderMap,
        request: &HeaderMap,
        timing: Timing,
        lifetimes: &Lifetimes,
    ) -> Self {
        let (mut status, mut kept) = (status, reply.clone());
        if status == StatusCode::PARTIAL_CONTENT {
            status = StatusCode::OK;
            kept.remove(CONTENT_RANGE);
        }
        remove_hop_by_hop(&mut kept);
        let freshness = Freshness::of(status, &kept, timing, lifetimes);
        // Each reply to a viewer gets its own.
        for name in [AGE, CONTENT_LENGTH, ACCEPT_RANGES] {
            kept.remove(name);
        }
        let sent = date(&kept, DATE);
        if sent.is_none()
            && let Ok(value) = HeaderValue::try_from(httpdate::fmt_http_date(timing.received))
        {
            kept.insert(DATE, value);
        }
        let fields = packed(&kept);
        Self {
            status,
            freshness,
            selector: Selector::new(reply, request),
            etag: fields.iter().find(|(name, _)| name == ETAG).map(|(_, value)| value.clone()),
            last_modified: date(&kept, LAST_MODIFIED),
            date: sent.unwrap_or(timing.received),
            fields,
        }
    }

    pub fn field(&self, wanted: HeaderName) -> impl Iterator<Item = &HeaderValue> {
        self.fields.iter().filter(move |(name, _)| *name == wanted).map(|(_, value)| value)
    }

    /// The stored fields, with room for `spare` more.
    pub fn headers(&self, spare: usize) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(self.fields.len() + spare);
        for (name, value) in &self.fields {
            headers.append(name, value.clone());
        }
        headers
    }

    /// The fields that ask the origin whether this reply still holds; none if it has no validator.
    pub fn conditions(&self) -> HeaderMap {
        let condition = |(stored, asked)| Some((asked, self.field(stored).next()?.clone()));
        [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)].into_iter().filter_map(condition).collect()
    }

    /// Whether a 304 is about this reply and no other (RFC 9111 §4.3.4).
    pub fn is_confirmed_by(&self, not_modified: &HeaderMap) -> bool {
        match (&self.etag, not_modified.get(ETAG)) {
            (Some(ours), Some(theirs)) => weakly_equal(ours.as_bytes(), theirs.as_bytes()),
            _ => true,
        }
    }

    /// The stored fields as a 304 updates them (RFC 9111 §3.2). Those that the stored bytes depend
    /// on stay as they are.
    pub fn updated_by(&self, not_modified: &HeaderMap) -> HeaderMap {
        let mut update = not_modified.clone();
        remove_hop_by_hop(&mut update);
        for name in [CONTENT_ENCODING, CONTENT_RANGE, ETAG] {
            update.remove(name);
        }
        let mut headers = self.headers(update.len());
        headers.remove(DATE);
        headers.extend(update);
        headers
    }

    /// The heap bytes that this head holds, about.
    pub fn weight(&self) -> usize {
        let text: usize = self.fields.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
        size_of::<Self>() + size_of_val(&*self.fields) + text + self.selector.weight()
    }

    pub fn to_portable(&self, now: SystemTime) -> PortableHead {
        // Rounded up, so that a copy never gains life by travelling.
        let ms_ago = |then| elapsed(then, now).as_micros().div_ceil(1000) as u64;
        PortableHead {
            status: self.status.as_u16(),
            fields: self.fields.iter().map(|(name, value)| (name, value)).collect(),
            selecting: self.selector.least_request().iter().collect(),
            age_ms: ms_ago(self.freshness.born),
            checked_ms_ago: ms_ago(self.freshness.checked),
            lifetime_ms: self.freshness.lifetime.as_millis() as u64,
            grace: self.freshness.grace,
        }
    }
}

impl PortableHead {
    /// `made` is when [`Head::to_portable`] ran, by our clock, or any time before.
    pub fn to_head(&self, made: SystemTime) -> Option<Head> {
        let status = StatusCode::from_u16(self.status).ok()?;
        let timing = Timing { asked: made, received: made };
        let mut head =
            Head::new(status, &self.fields.to_headers()?, &self.selecting.to_headers()?, timing, &Lifetimes::default());
        head.freshness.grace = self.grace;
        head.freshness.born = made.checked_sub(Duration::from_millis(self.age_ms))?;
        head.freshness.checked = made.checked_sub(Duration::from_millis(self.checked_ms_ago))?;
        head.freshness.lifetime = Duration::from_millis(self.lifetime_ms);
        Some(head)
    }
}

#[cfg(test)]
mod tests {
    use crate::semantics::testing::{at, date, head, headers};

    #[test]
    fn a_head_keeps_what_describes_the_whole_object() {
        let stored =
            head(206, "Connection: x\nX: 1\nAge: 3\nContent-Range: bytes 0-1/9\nContent-Length: 2\nA: 1\nA: 2");
        assert_eq!(stored.status, 200);
        assert_eq!(stored.headers(0), headers(&format!("A: 1\nA: 2\nDate: {}", date(0))));
    }

    #[test]
    fn a_304_replaces_fields_but_not_those_the_bytes_depend_on() {
        let stored = head(200, "ETag: \"a\"\nA: 1\nA: 2\nB: 1\nContent-Encoding: br");
        let update = headers("ETag: W/\"a\"\nA: 3\nA: 4\nContent-Encoding: gzip");
        assert!(stored.is_confirmed_by(&update) && !stored.is_confirmed_by(&headers("ETag: \"b\"")));
        assert_eq!(stored.updated_by(&update), headers("ETag: \"a\"\nA: 3\nA: 4\nB: 1\nContent-Encoding: br"));
    }

    #[test]
    fn age_travels_with_a_copy_whatever_the_clocks_say() {
        let copy = head(200, "Cache-Control: max-age=60\nAge: 5").to_portable(at(10)).to_head(at(7000)).unwrap();
        assert_eq!(copy.freshness.age(at(7001)).as_secs(), 16);
        assert_eq!(copy.freshness.checked, at(6990));
        assert_eq!(copy.freshness.lifetime.as_secs(), 60);
    }
}
