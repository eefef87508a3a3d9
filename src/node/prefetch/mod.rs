//! Fetches what no viewer has asked for yet: the segments that come next, what an operator names, and
//! what a budget pins.

mod ahead;
mod order;
mod pinned;

use std::net::Ipv4Addr;
use std::sync::Arc;

use http::header::{CACHE_CONTROL, RANGE};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method};

pub use self::ahead::Lookahead;
use super::Node;
use super::routes::host_of;
use crate::fetch::{Inquiry, Origin, Reader};
use crate::semantics::Span;
use crate::semantics::forwarding::{Sender, remove_selectors};
use crate::semantics::playlist::{self, Listing, MAX_PLAYLIST};
use crate::store::Lease;

/// For a request that no viewer is behind.
fn own_sender() -> Sender {
    Sender::direct(Ipv4Addr::LOCALHOST.into(), false)
}

/// A request like a viewer's, for another target.
fn speculative(
    origin: &Arc<Origin>,
    like: &HeaderMap,
    sender: Sender,
    target: PathAndQuery,
    span: Option<&Span>,
) -> Arc<Inquiry> {
    let mut fields = like.clone();
    remove_selectors(&mut fields);
    for name in like.keys().filter(|name| name.as_str().starts_with("cmcd-")).chain([&CACHE_CONTROL]) {
        fields.remove(name);
    }
    let range = span.and_then(|span| HeaderValue::try_from(format!("bytes={}-{}", span.start, span.end - 1)).ok());
    fields.extend(range.map(|range| (RANGE, range)));
    Arc::new(Inquiry { is_speculative: true, ..Inquiry::new(origin.clone(), Method::GET, target, fields, sender) })
}

impl Node {
    /// `None` if the object is no playlist, is too large, or cannot be read to its end.
    async fn read_playlist(&self, inquiry: &Arc<Inquiry>, object: Lease) -> Option<Listing> {
        (object.length().unwrap_or(0) <= MAX_PLAYLIST).then_some(())?;
        let (mut reader, mut text) =
            (Reader::new(&self.fetcher, inquiry, object, 0..MAX_PLAYLIST + 1, false), Vec::new());
        while let Some(bytes) = reader.next().await.ok()? {
            text.extend_from_slice(&bytes);
        }
        (text.len() as u64 <= MAX_PLAYLIST).then_some(())?;
        let inquiry = inquiry.clone();
        let read = move || playlist::read(&text, host_of(&inquiry.fields), inquiry.target.as_str());
        tokio::task::spawn_blocking(read).await.ok()?
    }
}
