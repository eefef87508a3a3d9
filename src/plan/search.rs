//! What the two ways of searching the peers have in common.

use std::time::Duration;

use super::error::{PeerError, PeerErrorKind};
use super::reason::Reason;
use super::step::Step;
use crate::http_cache::{Span, WantedCopy};
use crate::overlay::NodeName;
use crate::telemetry::Fallback;

/// What one search is for.
pub(super) struct Wanted {
    pub span: Span,
    pub copy: WantedCopy,
    /// For a revalidation: only a node that asked the origin within this time can help. Summaries are
    /// then of no use, since they cannot tell a fresh copy from a stale one.
    pub checked_within: Option<Duration>,
    /// The peers that have failed this fetch. Each costs one of the `MAX_HOLDERS` tries.
    pub excluded: Vec<NodeName>,
}

/// What a search wants done next.
pub(super) enum SearchStep {
    Continue(Step),
    /// It is over. This node is to ask the origin, for the bytes before `until` if that is given.
    UseOrigin {
        until: Option<u64>,
        reason: Reason,
    },
}

impl SearchStep {
    pub fn use_origin(reason: impl Into<Reason>) -> Self {
        Self::UseOrigin {
            until: None,
            reason: reason.into(),
        }
    }

    /// The end of a search in which this node got the lease on the bytes before `until`, or no reply.
    pub fn leased(until: u64, timed_out: bool) -> Self {
        let reason = if timed_out {
            Fallback::QueryTimeout.into()
        } else {
            Reason::NoPeerHasIt
        };
        Self::UseOrigin {
            until: Some(until),
            reason,
        }
    }
}

pub(super) fn fallback_for(error: &PeerError) -> Fallback {
    match error.kind {
        PeerErrorKind::Miss => Fallback::PeerMiss,
        PeerErrorKind::Slow => Fallback::PeerSlow,
        PeerErrorKind::Declined(_) => Fallback::HomeDeclined,
        PeerErrorKind::Failed => Fallback::PeerFailed,
    }
}
