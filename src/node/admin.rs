//! The admin port: health, metrics, status and purge.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::Router;
use axum::extract::State;
use axum::middleware::from_fn_with_state;
use axum::routing::{get, post};
use clap::ValueEnum;
use serde_json::{Value, json};

use super::Node;
use crate::config::Secret;
use crate::semantics::Purge;
use crate::wire::{Json, Problem, Purged, health_routes, require_token};

pub fn routes(node: &Arc<Node>, token: Option<Secret>) -> Router {
    let (checked, measured) = (node.clone(), node.clone());
    let health =
        health_routes(move || checked.is_draining.load(Relaxed).then_some("draining"), move || metrics(&measured));
    let guarded = Router::new().route("/v1/status", get(status)).route("/v1/purge", post(purge));
    guarded.route_layer(from_fn_with_state(token, require_token)).with_state(node.clone()).merge(health)
}

fn metrics(node: &Node) -> String {
    let (metrics, store) = (&node.metrics, &node.fetcher.store);
    metrics.memory_used.set(store.memory.used() as i64);
    metrics.memory_limit.set(store.memory.limit() as i64);
    metrics.urls.set(store.urls() as i64);
    metrics.slices.set(store.memory.slices() as i64);
    metrics.catalogue.render()
}

async fn status(State(node): State<Arc<Node>>) -> axum::Json<Value> {
    let (store, peers) = (&node.fetcher.store, node.fetcher.peers.as_ref());
    let chart = peers.map(|peers| peers.chart()).unwrap_or_default();
    axum::Json(json!({
        "name": node.name,
        "version": env!("CARGO_PKG_VERSION"),
        "uptime_seconds": node.started.elapsed().as_secs(),
        "draining": node.is_draining.load(Relaxed),
        "connections": node.metrics.connections.get(),
        "policy": node.settings.policy.to_possible_value().as_ref().map(|value| value.get_name()),
        "memory": {
            "used_bytes": store.memory.used(),
            "limit_bytes": store.memory.limit(),
            "urls": store.urls(),
            "slices": store.memory.slices(),
        },
        "disk": store.disk.as_ref().map(|disk| json!({"healthy": disk.is_healthy()})),
        "epoch": chart.epoch,
        "neighbours": chart.table.neighbours().collect::<Vec<_>>(),
        "avoided": peers.map(|peers| peers.links.avoided()).unwrap_or_default(),
        "purges_current": store.purges.doubt_mark().is_none(),
    }))
}

async fn purge(State(node): State<Arc<Node>>, Json(purge): Json<Purge>) -> Result<Purged, Problem> {
    let (rule, purges) = (purge.rule().map_err(Problem::bad_request)?, &node.fetcher.store.purges);
    let unsent = match &node.membership {
        Some(membership) => match membership.forward_purge(rule).await {
            Ok(purged) if purged.applied.contains(&membership.peers.name) => return Ok(purged),
            forwarded => Some(forwarded),
        },
        None => None,
    };
    purges.apply(rule);
    purges
        .save()
        .await
        .map_err(|cause| Problem::unavailable(format_args!("purged, but a restart may undo it: {cause}")))?;
    match unsent {
        None => Ok(Purged { applied: vec![node.name.as_str().into()], pending: Vec::new() }),
        Some(Ok(purged)) => Ok(purged),
        Some(Err(cause)) => {
            Err(Problem::unavailable(format_args!("purged on this node alone; no manager took it: {cause}")))
        }
    }
}
