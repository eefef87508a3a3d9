//! The peer port. Every route takes a sealed message. Only a manager's can make this node ask an
//! origin, for an operator's prefetch or to pin what its own viewers asked for; neither returns content.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Router};
use futures_util::{StreamExt, stream};
use http::StatusCode;

use super::Membership;
use crate::node::Node;
use crate::overlay::Message;
use crate::overlay::placement::DirectoryUpdate;
use crate::wire::{
    Fetch, Handoff, HandoffResult, Ping, Pong, Prefetch, Problem, SearchMessage, Signed, Slot,
    SummaryMessage, Update, Verifier, route,
};

type Shared = State<(Arc<Membership>, Arc<Node>)>;

pub(super) fn routes(
    membership: &Arc<Membership>,
    node: &Arc<Node>,
    gate: Arc<Verifier>,
) -> Router {
    Router::new()
        .route(route::UPDATE, post(update))
        .route(route::PING, post(ping))
        .route(route::SEARCH, post(search))
        .route(route::SUMMARY, post(summary))
        .route(route::FETCH, post(fetch))
        .route(route::PREFETCH, post(prefetch))
        .route(route::NOTICE, post(notice))
        .route(route::HANDOFF, post(handoff))
        .route(route::SLOT, post(slot))
        .layer(Extension(gate))
        .with_state((membership.clone(), node.clone()))
}

async fn update(
    State((membership, _)): Shared,
    Signed(update, signer): Signed<Update>,
) -> Response {
    match membership.take(update).await {
        true => signer.sign(&membership.progress()),
        false => Problem::new(
            StatusCode::CONFLICT,
            "the update is for another node, or of an older epoch",
        )
        .into_response(),
    }
}

async fn ping(State((membership, _)): Shared, Signed(ping, signer): Signed<Ping>) -> Response {
    let missed = ping
        .purges
        .and_then(|cursor| membership.purges.tail_after(cursor));
    signer.sign(&Pong {
        instance: membership.member.instance,
        purges: membership.purges.cursor(),
        missed,
    })
}

async fn search(
    State((membership, node)): Shared,
    Signed(letter, signer): Signed<SearchMessage>,
) -> Response {
    let holds = match &letter.message {
        Message::Query(query) => node.fetcher.holds(&query.request).await,
        _ => false,
    };
    membership.peers.receive(letter, holds);
    signer.sign(&())
}

async fn summary(
    State((membership, _)): Shared,
    Signed(summary, signer): Signed<SummaryMessage>,
) -> Response {
    membership.peers.handle_summary(summary);
    signer.sign(&())
}

async fn fetch(State((membership, node)): Shared, Signed(fetch, _): Signed<Fetch>) -> Response {
    let peers = membership.peers.clone();
    if fetch.holder != peers.name {
        return match peers.relay(fetch).await {
            Some(frames) => Body::from_stream(frames).into_response(),
            None => Problem::new(
                StatusCode::BAD_GATEWAY,
                "the holder cannot be reached from here",
            )
            .into_response(),
        };
    }
    let frames = node
        .fetcher
        .clone()
        .supply(fetch.request, Duration::from_millis(fetch.keepalive_ms));
    let pieces =
        frames.flat_map(move |frame| stream::iter(frame.encode(&peers.caller.keys, fetch.id)));
    Body::from_stream(pieces.map(Ok::<_, Infallible>)).into_response()
}

async fn prefetch(
    State((_, node)): Shared,
    Signed(order, signer): Signed<Prefetch>,
) -> Result<Response, Problem> {
    Ok(signer.sign(&node.prefetch(order).await?))
}

async fn notice(
    State((_, node)): Shared,
    Signed(notice, signer): Signed<DirectoryUpdate>,
) -> Response {
    signer.sign(
        &node
            .fetcher
            .placement
            .as_ref()
            .is_some_and(|placement| placement.handle_update(&notice)),
    )
}

async fn handoff(State((_, node)): Shared, Signed(handoff, signer): Signed<Handoff>) -> Response {
    // A task of its own, since a giver who hangs up must not stop it halfway through a slice.
    signer.sign(
        &tokio::spawn(node.fetcher.clone().take_handoff(handoff))
            .await
            .unwrap_or(HandoffResult::Lacking),
    )
}

async fn slot(
    State((membership, node)): Shared,
    Signed(slot, signer): Signed<Slot>,
) -> Result<Response, Problem> {
    let origins: Vec<_> = node
        .routes
        .load()
        .all()
        .map(|route| route.origin.clone())
        .collect();
    let is_current = slot.epoch >= membership.progress().epoch;
    let plan = move || {
        is_current
            .then(|| node.fetcher.plan_slot(&slot.terms, &origins))
            .flatten()
    };
    let slot_plan = tokio::task::spawn_blocking(plan).await.ok().flatten();
    let refusal = || {
        Problem::new(
            StatusCode::CONFLICT,
            "the slot is of an older epoch, or for another placement",
        )
    };
    Ok(signer.sign(&slot_plan.ok_or_else(refusal)?))
}
