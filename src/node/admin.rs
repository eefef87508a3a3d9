//! The admin port: health, metrics, status, purge and prefetch.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::Router;
use axum::extract::State;
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};
use serde_json::Value;

use super::state::Node;
use crate::config::Secret;
use crate::http_cache::Purge;
use crate::wire::{ApiError, Json, Prefetch, Prefetched, Purged, health_routes, require_token};

pub fn routes(node: &Arc<Node>, token: Option<Secret>) -> Router {
    let health_node = node.clone();
    let metrics_node = node.clone();
    let health = health_routes(
        move || why_unready(&health_node),
        move || metrics_node.render_metrics(),
    );
    let guarded = Router::new()
        .route("/v1/status", get(status))
        .route("/v1/purge", post(purge))
        .route("/v1/prefetch", post(prefetch));
    guarded
        .route_layer(from_fn_with_state(token, require_token))
        .with_state(node.clone())
        .merge(health)
}

fn why_unready(node: &Node) -> Option<&'static str> {
    if node.is_draining.load(Relaxed) {
        return Some("draining");
    }
    let is_waiting = node.membership.as_ref()?.awaits_first_sync();
    is_waiting.then_some("waiting for a manager to say what on the disk was purged")
}

async fn status(State(node): State<Arc<Node>>) -> axum::Json<Value> {
    axum::Json(node.status())
}

async fn prefetch(
    State(node): State<Arc<Node>>,
    Json(request): Json<Prefetch>,
) -> Result<axum::Json<Prefetched>, ApiError> {
    node.prefetch(request).await.map(axum::Json)
}

/// A key has the path after any rewrite, so a viewer's URL is purged under that too.
async fn purge(
    State(node): State<Arc<Node>>,
    Json(purge): Json<Purge>,
) -> Result<Purged, ApiError> {
    let routes = node.routes.load_full();
    let Some(rewritten) = purge.for_other_target(|host, target| routes.rewritten(host, target))
    else {
        return purge_everywhere(&node, &purge).await;
    };
    let first = purge_everywhere(&node, &purge).await;
    let second = purge_everywhere(&node, &rewritten).await;
    match first? {
        purged if !purged.pending.is_empty() => second.and(Ok(purged)),
        _ => second,
    }
}

/// Sends a purge to the managers, if there are any, and applies it here unless they confirm that
/// this node already has.
async fn purge_everywhere(node: &Node, purge: &Purge) -> Result<Purged, ApiError> {
    let rule = purge.rule().map_err(ApiError::bad_request)?;
    let purges = &node.fetcher.store.purges;
    let forwarded = match &node.membership {
        Some(membership) => match membership.forward_purge(rule).await {
            Ok(purged) if purged.applied.contains(&membership.peers.name) => return Ok(purged),
            forwarded => Some(forwarded),
        },
        None => None,
    };
    if let Some(Err(_)) = forwarded {
        purges.apply_unsent(rule);
    } else {
        purges.apply_local(rule);
    }
    node.fetcher.store.save_purges().await.map_err(|cause| {
        ApiError::unavailable(format_args!("purged, but a restart may undo it: {cause}"))
    })?;
    match forwarded {
        None => Ok(Purged {
            applied: vec![node.name.as_str().into()],
            pending: Vec::new(),
        }),
        Some(Ok(purged)) => Ok(purged),
        Some(Err(cause)) => Err(ApiError::unavailable(format_args!(
            "purged on this node alone, which will send it on once a manager responds: {cause}"
        ))),
    }
}
