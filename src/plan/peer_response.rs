//! Checks a peer's response before a byte of it is stored.

use super::facts::{Facts, StoredObject};
use super::origin_first::drops_stale_copy;
use super::reason::{Reason, not_stored};
use super::step::{Action, Append, BodySpans, NewObject, Pass, PeerHead, PeerPass, Step};
use crate::http_cache::Usability;

/// Why a peer's copy cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Mismatch {
    #[error("the peer's copy is of another variant")]
    Variant,
    #[error("the peer's copy was purged on this node")]
    Purged,
    #[error("the peer's copy is not fresh enough")]
    Stale,
    #[error("the peer's copy has no validator, and lacks some of the bytes")]
    Incomplete,
    #[error("the peer's copy is of another version")]
    Version,
    #[error("the peer's copy was fetched with a viewer's credentials")]
    Restricted,
    #[error("the peer sent another range")]
    Range,
}

/// For a request that waits for headers.
pub(super) fn check_first(facts: &Facts, response: PeerHead) -> Result<Step, Mismatch> {
    let PeerHead {
        mut head,
        version,
        body_range,
        requested,
        is_purged_here,
        home,
    } = response;
    if !head.vary_key.matches(facts.request.headers) || !head.may_answer(facts.request.headers) {
        return Err(Mismatch::Variant);
    }
    if is_purged_here {
        return Err(Mismatch::Purged);
    }
    if home.is_none() && facts.request.doubts_length(&head, body_range.total) {
        return Err(Mismatch::Stale);
    }
    head.extend_grace(&facts.request.lifetimes);
    let is_fresh = home.is_some()
        || head
            .freshness
            .usability(facts.request.directives, requested)
            == Usability::Fresh;
    if is_fresh
        && facts
            .revalidatable()
            .is_some_and(|stale| stale.version == version)
    {
        return Ok(Step::new(
            Action::Refresh {
                head: Box::new(head),
                body: None,
            },
            Reason::NotModified,
        ));
    }
    // A stale head is worth storing for its validator, unless this node has one of its own.
    if !is_fresh && (facts.object.is_some() || !version.has_strong_validator()) {
        return Err(Mismatch::Stale);
    }
    let wanted = facts.request.bounding_range(&head, body_range.total);
    if !version.has_strong_validator() && wanted.is_some_and(|wanted| !body_range.covers(&wanted)) {
        return Err(Mismatch::Incomplete);
    }
    let mut body = None;
    if is_fresh && !body_range.span.is_empty() {
        body = Some(BodySpans {
            received: body_range.span.clone(),
            kept: body_range.span.clone(),
            doubted_end: None,
        });
    }
    let object = NewObject {
        head,
        version,
        body_range,
        body,
        is_head_only: false,
        ranges_work: true,
    };
    let reason = if is_fresh {
        Reason::Valid
    } else {
        Reason::PeerCopyIsStale
    };
    Ok(Step::new(Action::Store(Box::new(object)), reason))
}

/// For a fill that needs the bytes of `object` from `position` on.
pub(super) fn check_later(
    object: &StoredObject,
    position: u64,
    response: PeerHead,
) -> Result<Step, Mismatch> {
    let PeerHead {
        head,
        version,
        body_range,
        is_purged_here,
        ..
    } = response;
    if version != object.version || (object.length.is_some() && object.length != body_range.total) {
        return Err(Mismatch::Version);
    }
    if is_purged_here {
        return Err(Mismatch::Purged);
    }
    if object
        .head
        .freshness
        .visibility
        .is_wider_than(head.freshness.visibility)
    {
        return Err(Mismatch::Restricted);
    }
    if !body_range.span.contains(&position) {
        return Err(Mismatch::Range);
    }
    let append = Append {
        span: body_range.span,
        length: body_range.total,
        ..Append::default()
    };
    Ok(Step::new(Action::Append(append), Reason::Valid))
}

/// Gives the viewer the response that the key's home got for the viewer's own request.
pub(super) fn pass(facts: &Facts, response: PeerPass) -> Step {
    let PeerPass {
        status,
        headers,
        why,
        received,
    } = response;
    let pass = Pass {
        why,
        response: Some((status, headers, 0..u64::MAX)),
        drops_stale_copy: drops_stale_copy(facts, status, why, received),
    };
    Step::new(Action::Pass(Box::new(pass)), not_stored(why))
        .because(format_args!("the origin answered the key's home {status}"))
}
