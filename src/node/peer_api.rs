//! The routes of the peer port. Every route takes a signed message. Only three can make this node
//! fetch from an origin, and then from one of its own routes': a peer's request to a key's home, an
//! operator's prefetch, and a slot that pins what the node's own viewers have requested.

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
use tokio::runtime::Handle;

use super::cluster::{Membership, PeerPort};
use super::server::Socket;
use super::state::Node;
use crate::overlay::Message;
use crate::overlay::placement::DirectoryUpdate;
use crate::overlay::pool::KeysPosition;
use crate::store::{Delivery, ZeroCopy};
use crate::support::spawn;
use crate::wire::{
    ApiError, Fetch, Handoff, HandoffResult, Ping, Pong, Prefetch, SearchMessage, Service, Signed,
    Slot, SummaryMessage, Update, Verifier, route,
};

/// The extractor for the state that the handlers share.
type Shared = State<(Arc<Membership>, Arc<Node>)>;

/// Serves the peer port on `runtimes`, and starts the tasks of a cluster member. Returns after the
/// first attempt to sync with a manager.
pub async fn join_cluster(
    node: &Arc<Node>,
    membership: &Arc<Membership>,
    port: PeerPort,
    runtimes: Vec<Handle>,
) {
    let fetcher = &node.fetcher;
    let peers = &membership.peers;
    let verifier = Arc::new(Verifier::new(port.keys));
    let hops = Arc::new(port.hops);
    tracing::info!("peers connect at {}", port.address);
    // Objects on disk may have been purged while the node was down.
    if fetcher.store.disk.is_some() {
        membership.hide_disk_until_synced();
    }
    let service = Service {
        router: routes(membership, node, verifier.clone()),
        tls: port.tls,
    };
    let memory = fetcher.store.memory.clone();
    spawn(service.run_over(port.listener, runtimes, move |stream| {
        Box::new(Socket::to_peer(stream, ZeroCopy::new(&memory)))
    }));
    spawn(hops.clone().listen(verifier, peers.clone()));
    spawn(membership.clone().probe_peers(hops, node.clone()));
    spawn(peers.clone().maintain_key_feed(fetcher.store.clone()));
    spawn(peers.clone().share_summaries(fetcher.store.clone()));
    if let Some(placement) = &node.placement {
        spawn(placement.clone().run());
        node.start_pinning(placement);
    }
    membership.start_heartbeats(node.clone());
    membership.start_pause_detector(node.clone()).await;
}

fn routes(membership: &Arc<Membership>, node: &Arc<Node>, verifier: Arc<Verifier>) -> Router {
    Router::new()
        .route(route::UPDATE, post(update))
        .route(route::PING, post(ping))
        .route(route::SEARCH, post(search))
        .route(route::SUMMARY, post(summary))
        .route(route::KEYS, post(keys))
        .route(route::FETCH, post(fetch))
        .route(route::PREFETCH, post(prefetch))
        .route(route::DIRECTORY_UPDATE, post(directory_update))
        .route(route::HANDOFF, post(handoff))
        .route(route::SLOT, post(slot))
        .layer(Extension(verifier))
        .with_state((membership.clone(), node.clone()))
}

async fn update(
    State((membership, _)): Shared,
    Signed(update, signer): Signed<Update>,
) -> Response {
    if membership.apply_update(update).await {
        signer.sign(&membership.progress())
    } else {
        let cause = "the update is for another node, or of an older epoch";
        ApiError::new(StatusCode::CONFLICT, cause).into_response()
    }
}

async fn ping(State((membership, node)): Shared, Signed(ping, signer): Signed<Ping>) -> Response {
    let missed = ping
        .purges
        .and_then(|cursor| membership.purges.tail_after(cursor));
    signer.sign(&Pong {
        instance: membership.member.instance,
        purges: membership.purges.cursor(),
        missed,
        is_leaderless: membership.counts_as_leaderless(),
        pool: node.pool_status(),
    })
}

async fn search(
    State((membership, node)): Shared,
    Signed(search, signer): Signed<SearchMessage>,
) -> Response {
    let holds = match &search.message {
        Message::Query(query) => node.fetcher.holds(&query.request).await,
        _ => false,
    };
    membership.peers.receive(search, holds);
    signer.sign(&())
}

async fn summary(
    State((membership, _)): Shared,
    Signed(summary, signer): Signed<SummaryMessage>,
) -> Response {
    membership.peers.handle_summary(summary);
    signer.sign(&())
}

async fn keys(
    State((membership, _)): Shared,
    Signed(known, signer): Signed<KeysPosition>,
) -> Result<Response, ApiError> {
    let pool = membership.peers.pool.as_ref();
    let pool = pool
        .ok_or_else(|| ApiError::new(StatusCode::CONFLICT, "this node's placement is not pool"))?;
    let update = pool.feed.lock().update_after(known);
    Ok(signer.sign(&update))
}

async fn fetch(State((membership, node)): Shared, Signed(fetch, _): Signed<Fetch>) -> Response {
    let peers = membership.peers.clone();
    if fetch.holder != peers.name {
        return match peers.relay(fetch).await {
            Ok(frames) => Body::from_stream(frames).into_response(),
            Err(cause) => ApiError::new(
                StatusCode::BAD_GATEWAY,
                format_args!("the holder cannot be reached from here: {cause:#}"),
            )
            .into_response(),
        };
    }
    let delivery = if membership.is_peer_port_plain {
        Delivery::Socket
    } else {
        Delivery::Copy
    };
    let keepalive = Duration::from_millis(fetch.keepalive_ms);
    let mut keys = peers.rpc.keys.clone();
    let frames = match &fetch.home {
        Some(home) => {
            keys = keys.shared_with(&home.key_proof).unwrap_or(keys);
            node.serve_as_home(fetch.request, home, keepalive, delivery)
        }
        None => node
            .fetcher
            .clone()
            .serve_peer(fetch.request, keepalive, delivery)
            .boxed(),
    };
    let chunks = frames.flat_map(move |frame| stream::iter(frame.encode(&keys, fetch.id)));
    Body::from_stream(chunks.map(Ok::<_, Infallible>)).into_response()
}

async fn prefetch(
    State((_, node)): Shared,
    Signed(request, signer): Signed<Prefetch>,
) -> Result<Response, ApiError> {
    Ok(signer.sign(&node.prefetch(request).await?))
}

async fn directory_update(
    State((_, node)): Shared,
    Signed(update, signer): Signed<DirectoryUpdate>,
) -> Response {
    let placement = node.placement.as_ref();
    let is_accepted = placement.is_some_and(|placement| placement.handle_update(&update));
    signer.sign(&is_accepted)
}

async fn handoff(State((_, node)): Shared, Signed(handoff, signer): Signed<Handoff>) -> Response {
    let Some(placement) = node.placement.clone() else {
        return signer.sign(&HandoffResult::Refused);
    };
    // A separate task, so that a sender that disconnects cannot cancel it in the middle of a slice.
    let task = tokio::spawn(placement.take_handoff(node.fetcher.clone(), handoff));
    let result = task.await.unwrap_or(HandoffResult::Incomplete);
    signer.sign(&result)
}

async fn slot(
    State((membership, node)): Shared,
    Signed(slot, signer): Signed<Slot>,
) -> Result<Response, ApiError> {
    let origins: Vec<_> = node
        .routes
        .load()
        .all()
        .map(|route| route.origin.clone())
        .collect();
    let is_current = slot.epoch >= membership.progress().epoch;
    let plan = move || {
        if is_current {
            node.placement
                .as_ref()?
                .plan_slot(&slot.params, &origins, &node.metrics.fetch.counters)
        } else {
            None
        }
    };
    let slot_plan = tokio::task::spawn_blocking(plan).await.ok().flatten();
    let conflict = || {
        ApiError::new(
            StatusCode::CONFLICT,
            "the slot is of an older epoch, or for another placement",
        )
    };
    Ok(signer.sign(&slot_plan.ok_or_else(conflict)?))
}
