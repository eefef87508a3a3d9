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
use crate::overlay::placement::Notice;
use crate::wire::{
    Fetch, Gate, Gift, Ping, Pong, Prefetch, Problem, Receipt, Sealed, SearchMessage, Slot, SummaryMessage, Update,
    route,
};

type Shared = State<(Arc<Membership>, Arc<Node>)>;

pub(super) fn routes(membership: &Arc<Membership>, node: &Arc<Node>, gate: Arc<Gate>) -> Router {
    Router::new()
        .route(route::UPDATE, post(update))
        .route(route::PING, post(ping))
        .route(route::SEARCH, post(search))
        .route(route::SUMMARY, post(summary))
        .route(route::FETCH, post(fetch))
        .route(route::PREFETCH, post(prefetch))
        .route(route::NOTICE, post(notice))
        .route(route::GIFT, post(gift))
        .route(route::SLOT, post(slot))
        .layer(Extension(gate))
        .with_state((membership.clone(), node.clone()))
}

async fn update(State((membership, _)): Shared, Sealed(update, replier): Sealed<Update>) -> Response {
    match membership.take(update).await {
        true => replier.reply(&membership.progress()),
        false => {
            Problem::new(StatusCode::CONFLICT, "the update is for another node, or of an older epoch").into_response()
        }
    }
}

async fn ping(State((membership, _)): Shared, Sealed(ping, replier): Sealed<Ping>) -> Response {
    let missed = ping.purges.and_then(|cursor| membership.purges.tail_after(cursor));
    replier.reply(&Pong { instance: membership.member.instance, purges: membership.purges.cursor(), missed })
}

async fn search(State((membership, node)): Shared, Sealed(letter, replier): Sealed<SearchMessage>) -> Response {
    let holds = match &letter.message {
        Message::Query(query) => node.fetcher.holds(&query.want).await,
        _ => false,
    };
    membership.peers.receive(letter, holds);
    replier.reply(&())
}

async fn summary(State((membership, _)): Shared, Sealed(summary, replier): Sealed<SummaryMessage>) -> Response {
    membership.peers.hear(summary);
    replier.reply(&())
}

async fn fetch(State((membership, node)): Shared, Sealed(fetch, _): Sealed<Fetch>) -> Response {
    let peers = membership.peers.clone();
    if fetch.holder != peers.name {
        return match peers.relay(fetch).await {
            Some(frames) => Body::from_stream(frames).into_response(),
            None => Problem::new(StatusCode::BAD_GATEWAY, "the holder cannot be reached from here").into_response(),
        };
    }
    let frames = node.fetcher.clone().supply(fetch.want, Duration::from_millis(fetch.pulse_ms));
    let pieces = frames.flat_map(move |frame| stream::iter(frame.encode(&peers.caller.keys, fetch.id)));
    Body::from_stream(pieces.map(Ok::<_, Infallible>)).into_response()
}

async fn prefetch(State((_, node)): Shared, Sealed(order, replier): Sealed<Prefetch>) -> Result<Response, Problem> {
    Ok(replier.reply(&node.prefetch(order).await?))
}

async fn notice(State((_, node)): Shared, Sealed(notice, replier): Sealed<Notice>) -> Response {
    replier.reply(&node.fetcher.placing.as_ref().is_some_and(|placing| placing.hear(&notice)))
}

async fn gift(State((_, node)): Shared, Sealed(gift, replier): Sealed<Gift>) -> Response {
    // A task of its own, since a giver who hangs up must not stop it halfway through a slice.
    replier.reply(&tokio::spawn(node.fetcher.clone().take_gift(gift)).await.unwrap_or(Receipt::Lacking))
}

async fn slot(State((membership, node)): Shared, Sealed(slot, replier): Sealed<Slot>) -> Result<Response, Problem> {
    let origins: Vec<_> = node.routes.load().all().map(|route| route.origin.clone()).collect();
    let is_current = slot.epoch >= membership.progress().epoch;
    let plan = move || is_current.then(|| node.fetcher.plan_slot(&slot.terms, &origins)).flatten();
    let pledge = tokio::task::spawn_blocking(plan).await.ok().flatten();
    let refusal = || Problem::new(StatusCode::CONFLICT, "the slot is of an older epoch, or for another placement");
    Ok(replier.reply(&pledge.ok_or_else(refusal)?))
}
