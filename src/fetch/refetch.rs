//! Asks the origin for more of an object, and checks that the reply is of the same version before
//! a byte of it is stored.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::CONTENT_ENCODING;
use http::{HeaderMap, StatusCode};

use super::Fetcher;
use super::feed::{Feed, Upstream};
use super::inquiry::Inquiry;
use super::origin::{Reply, UpstreamError};
use crate::semantics::{Extent, Head, Span, Version, is_passing_trouble};
use crate::store::{Loss, Object};

enum Likeness {
    Same(Span),
    /// It is of another version.
    Other,
    /// It cannot be used, which may be the fault of the range alone.
    Unusable,
}

impl Fetcher {
    /// A feed that holds the start of `lacking`. The inner error is one that may pass.
    pub(super) async fn refetch(
        &self,
        inquiry: &Inquiry,
        object: &Arc<Object>,
        mut lacking: Span,
    ) -> Result<Result<Feed, UpstreamError>, Loss> {
        let seen = (!object.version.is_validated()).then(|| object.seen());
        if let Some(seen) = &seen {
            // Any file of that length would pass for the one that the head describes.
            if seen.is_blank() {
                self.store.void(object);
                return Err(Loss::Unproven);
            }
            // New bytes are believed only after all the old ones, in the same reply.
            let all_seen = lacking.end <= object.slicing.start(seen.frontier());
            let first = if all_seen { object.slicing.index(lacking.start) } else { seen.promised.start };
            lacking.start = object.slicing.start(first);
        }
        let is_part = object.length().is_some_and(|length| lacking != (0..length));
        let mut range =
            Some(&lacking).filter(|_| is_part && object.ranges_work() && object.head().status == StatusCode::OK);
        loop {
            let reply = match inquiry.origin.ask(inquiry, range, HeaderMap::new()).await {
                Ok(reply) => reply,
                Err(error) => return Ok(Err(error)),
            };
            let is_range_refused = range.is_some() && reply.status == StatusCode::NOT_IMPLEMENTED;
            let is_trouble = reply.status.is_server_error() || is_passing_trouble(reply.status, &reply.fields);
            if is_trouble && !is_range_refused && reply.status != object.head().status {
                return Ok(Err(UpstreamError::Trouble(reply.status)));
            }
            if matches!(reply.status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
                return Err(Loss::Refused);
            }
            let theirs = inquiry.head_of(reply.status, &reply.fields, range, reply.timing);
            match likeness(inquiry, object, &reply, &theirs, range) {
                Likeness::Same(span) => {
                    if object.head().freshness.visibility.is_wider_than(theirs.freshness.visibility) {
                        self.store.restrict(object);
                    }
                    if is_part && reply.status != StatusCode::PARTIAL_CONTENT {
                        object.distrust_ranges();
                    }
                    let mut feed = Feed::new(Upstream::Origin(reply.body), span);
                    seen.into_iter().for_each(|seen| feed.expect(seen, object.slicing));
                    return Ok(Ok(feed));
                }
                Likeness::Unusable if range.take().is_some() => {}
                Likeness::Unusable | Likeness::Other => return Err(self.replaced(object)),
            }
        }
    }

    pub(super) fn replaced(&self, object: &Object) -> Loss {
        if !object.is_void() {
            self.store.mark_replaced(object, SystemTime::now());
        }
        Loss::Replaced
    }
}

fn likeness(inquiry: &Inquiry, object: &Object, reply: &Reply, theirs: &Head, range: Option<&Span>) -> Likeness {
    let ours = object.head();
    let Ok(extent) = Extent::of(reply.status, &reply.fields, range) else { return Likeness::Unusable };
    if theirs.status != ours.status || !theirs.field(CONTENT_ENCODING).eq(ours.field(CONTENT_ENCODING)) {
        return Likeness::Unusable;
    }
    if extent.total.zip(object.length()).is_some_and(|(theirs, ours)| theirs != ours) {
        return Likeness::Other;
    }
    let span = match object.length() {
        Some(length) => extent.span.start..extent.span.end.min(length),
        None => 0..u64::MAX,
    };
    if !object.version.is_validated() {
        // Digests are of whole slices, and a reply that stops short would have to be joined to another.
        let is_exact = reply.status != StatusCode::PARTIAL_CONTENT || range.is_none_or(|range| *range == span);
        return if is_exact { Likeness::Same(span) } else { Likeness::Unusable };
    }
    match Version::validated(theirs, inquiry.origin.validation) {
        Some(version) if version == object.version => Likeness::Same(span),
        Some(_) => Likeness::Other,
        None => Likeness::Unusable,
    }
}
