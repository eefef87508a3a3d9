//! Why the planner chose an action.

use super::error::{ErrorKind, Invalidation};
use crate::http_cache::NoCacheReason;
use crate::telemetry::{Fallback, Label};

/// Why the cache could not answer a request alone: the `fwd=` parameter of Cache-Status (RFC 9211).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ForwardReason {
    /// The method is neither GET nor HEAD.
    Method,
    /// The route is not cached, or the request opens a WebSocket.
    Bypass,
    /// Nothing is cached under the key.
    UriMiss,
    /// The key is cached, but not the variant that the request selects.
    VaryMiss,
    /// The cached response has expired.
    Stale,
    /// The request asked for a newer response.
    Request,
    /// The headers are stored, and some of the bytes are not.
    Partial,
}

impl ForwardReason {
    pub fn label(self) -> &'static str {
        match self {
            Self::Method => "method",
            Self::Bypass => "bypass",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Stale => "stale",
            Self::Request => "request",
            Self::Partial => "partial",
        }
    }
}

/// The reason for one step. All but the last two are the ordinary course of a miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    OnDisk,
    /// There is a cluster, and nothing is known yet of who has the bytes.
    PeersMayHaveIt,
    /// A placement's directory names the peer.
    PeerOwnsIt,
    /// A peer's summary lists the key.
    PeerListsIt,
    /// The peer is the key's home.
    PeerIsHome,
    /// No home may see the request, or this node is the home.
    NoHome,
    /// The peer answered the query.
    PeerOffered,
    /// The key's coordinator says that the peer is fetching the bytes, or lately did.
    PeerFetchedIt,
    NoPeerHasIt,
    /// There is no cluster, or this request may not use it.
    OriginOnly,
    /// A peer's copy has expired. After a 304 from the origin, the bytes can still come from the peer.
    PeerCopyIsStale,
    /// The response passed every check.
    Valid,
    /// The origin or a peer has confirmed the stored copy.
    NotModified,
    /// The first choice did not work, and this is the next.
    Fallback(Fallback),
    /// No choice is left.
    Failed(ErrorKind),
}

impl Reason {
    /// Its word in logs.
    pub fn label(self) -> &'static str {
        match self {
            Self::OnDisk => "on-disk",
            Self::PeersMayHaveIt => "peers-may-have-it",
            Self::PeerOwnsIt => "peer-owns-it",
            Self::PeerListsIt => "peer-lists-it",
            Self::PeerIsHome => "peer-is-home",
            Self::NoHome => "no-home",
            Self::PeerOffered => "peer-offered",
            Self::PeerFetchedIt => "peer-fetched-it",
            Self::NoPeerHasIt => "no-peer-has-it",
            Self::OriginOnly => "origin-only",
            Self::PeerCopyIsStale => "peer-copy-is-stale",
            Self::Valid => "valid",
            Self::NotModified => "not-modified",
            Self::Fallback(fallback) => fallback.label(),
            Self::Failed(kind) => kind.label(),
        }
    }
}

impl From<Fallback> for Reason {
    fn from(fallback: Fallback) -> Self {
        Self::Fallback(fallback)
    }
}

/// The fallback of proxying a response that may not be stored. It has the same word as in Cache-Status.
pub(super) fn not_stored(why: NoCacheReason) -> Fallback {
    match why {
        NoCacheReason::RequestNoStore => Fallback::RequestNoStore,
        NoCacheReason::Authorization => Fallback::Authorization,
        NoCacheReason::NoStore => Fallback::NoStore,
        NoCacheReason::Private => Fallback::Private,
        NoCacheReason::SetCookie => Fallback::SetCookie,
        NoCacheReason::VaryStar => Fallback::VaryStar,
        NoCacheReason::NoFreshness => Fallback::NoFreshness,
        NoCacheReason::Endless => Fallback::Endless,
        NoCacheReason::BodyRange => Fallback::InvalidRange,
        // The first two are settled before there is a miss, so the planner never meets them.
        NoCacheReason::Method | NoCacheReason::Route | NoCacheReason::Status => Fallback::Status,
    }
}

/// The fallback of fetching an object again because the copy at hand was invalidated.
pub(super) fn fetched_again(invalidation: Invalidation) -> Fallback {
    match invalidation {
        Invalidation::Purged => Fallback::Purged,
        Invalidation::Replaced => Fallback::Replaced,
        Invalidation::Modified => Fallback::Invalidated,
        Invalidation::Overrun => Fallback::InvalidRange,
        Invalidation::Unverifiable => Fallback::NoValidator,
    }
}
