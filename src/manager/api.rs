//! The manager's HTTP API for nodes and for operators.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{ConnectInfo, State};
use axum::middleware::from_fn_with_state;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Router};
use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::leader_state::LeaderState;
use super::shared::Manager;
use super::{page, steering};
use crate::config::Secret;
use crate::http_cache::{Purge, Rule};
use crate::telemetry::Causes;
use crate::wire::{
    ApiError, CallError, Heartbeat, Json, PREFETCH_TIMEOUT, Prefetch, Prefetched, Purged, Signed,
    Verifier, health_routes, require_token, route,
};

const FORWARD_TIMEOUT: Duration = Duration::from_millis(2900);

/// The extractor that gives a handler the manager.
type Shared = State<Arc<Manager>>;

pub fn routes(manager: &Arc<Manager>, verifier: Arc<Verifier>, token: Option<Secret>) -> Router {
    let for_operators = Router::new()
        .route("/v1/topology", get(topology))
        .route("/v1/purge", post(purge))
        .route("/v1/prefetch", post(prefetch));
    let for_members = Router::new()
        .route(route::HEARTBEAT, post(heartbeat))
        .route(route::PURGE, post(purge_from_node))
        .route(route::PURGE_AT_LEADER, post(purge_at_leader))
        .route(route::TOPOLOGY_AT_LEADER, post(topology_at_leader));
    let for_metrics = manager.clone();
    for_operators
        .route_layer(from_fn_with_state(token, require_token))
        .merge(for_members.layer(Extension(verifier)))
        .merge(steering::routes())
        .with_state(manager.clone())
        .merge(page::routes())
        .merge(health_routes(|| None, move || for_metrics.render_metrics()))
}

/// Records a node's heartbeat. The leader responds with the update that the node is missing.
async fn heartbeat(
    State(manager): Shared,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    Signed(mut heartbeat, signer): Signed<Heartbeat>,
) -> Result<Response, ApiError> {
    heartbeat.member.seen_at(from.ip());
    let member = heartbeat.member.clone();
    let progress = heartbeat.progress;
    let has_changed = manager
        .members
        .lock()
        .handle_heartbeat(heartbeat, Instant::now())
        .map_err(|cause| ApiError::new(StatusCode::CONFLICT, cause))?;
    if has_changed {
        manager.members_changed.notify_one();
    }
    let update = manager
        .leader()
        .map(|leader| leader.update_for(&member, progress));
    Ok(signer.sign(&update))
}

async fn purge(State(manager): Shared, Json(purge): Json<Purge>) -> Result<Purged, ApiError> {
    let rule = purge.rule().map_err(ApiError::bad_request)?;
    manager.purge_or_forward(rule).await
}

async fn purge_from_node(
    State(manager): Shared,
    Signed(rule, signer): Signed<Rule>,
) -> Result<Response, ApiError> {
    Ok(signer.sign(&manager.purge_or_forward(rule).await?))
}

/// Handles a purge that another manager has forwarded. It is never forwarded again.
async fn purge_at_leader(
    State(manager): Shared,
    Signed(rule, signer): Signed<Rule>,
) -> Result<Response, ApiError> {
    let leader = manager.leader().ok_or_else(no_leader)?;
    Ok(signer.sign(&manager.purge(leader, rule).await?))
}

/// Forwards a prefetch request to the node that it names.
async fn prefetch(
    State(manager): Shared,
    Json(request): Json<Prefetch>,
) -> Result<axum::Json<Prefetched>, ApiError> {
    let name = request
        .node
        .as_ref()
        .ok_or_else(|| ApiError::bad_request("give \"node\", the name of the node to warm"))?;
    let url = manager
        .members
        .lock()
        .get(name)
        .map(|heartbeat| heartbeat.member.peer_url.clone());
    let url = url.ok_or_else(|| {
        ApiError::new(
            StatusCode::NOT_FOUND,
            format_args!("no node is named {name}"),
        )
    })?;
    match manager
        .rpc
        .call(&url, route::PREFETCH, &request, PREFETCH_TIMEOUT)
        .await
    {
        Ok(done) => Ok(axum::Json(done)),
        Err(CallError::Rejected(problem)) => Err(problem),
        Err(cause) => Err(ApiError::unavailable(Causes(&cause))),
    }
}

async fn topology(State(manager): Shared) -> Result<axum::Json<Value>, ApiError> {
    Ok(axum::Json(match manager.leader() {
        Some(leader) => manager.topology(&leader),
        None => {
            manager
                .forward_to_leader(route::TOPOLOGY_AT_LEADER, &())
                .await?
        }
    }))
}

async fn topology_at_leader(
    State(manager): Shared,
    Signed((), signer): Signed<()>,
) -> Result<Response, ApiError> {
    let leader = manager.leader().ok_or_else(no_leader)?;
    Ok(signer.sign(&manager.topology(&leader)))
}

fn no_leader() -> ApiError {
    ApiError::unavailable("no manager leads at the moment; try again in a few seconds")
}

impl Manager {
    async fn purge_or_forward(self: &Arc<Self>, rule: Rule) -> Result<Purged, ApiError> {
        match self.leader() {
            Some(leader) => self.purge(leader, rule).await,
            None => self.forward_to_leader(route::PURGE_AT_LEADER, &rule).await,
        }
    }

    async fn forward_to_leader<R: DeserializeOwned>(
        &self,
        route: &str,
        message: &impl Serialize,
    ) -> Result<R, ApiError> {
        let leader = self.state_store.leader_url().ok_or_else(no_leader)?;
        let response = self
            .rpc
            .call(&leader, route, message, FORWARD_TIMEOUT)
            .await;
        response.map_err(|cause| {
            ApiError::unavailable(format_args!(
                "the leading manager, {leader}: {}",
                Causes(&cause)
            ))
        })
    }

    fn topology(&self, leader: &LeaderState) -> Value {
        let published = leader.published();
        let members = self.members.lock();
        let nodes = published.members.iter().map(|member| {
            let heartbeat = members
                .get(&member.name)
                .filter(|heartbeat| heartbeat.member == *member);
            json!({
                "name": member.name,
                "url": member.url,
                "placement": member.placement,
                "epoch": heartbeat.map(|heartbeat| heartbeat.progress.epoch).unwrap_or_default(),
                "phase": heartbeat.map(|heartbeat| heartbeat.phase),
                "connections": heartbeat.map(|heartbeat| heartbeat.connections),
                "links": heartbeat.map(|heartbeat| &heartbeat.links),
                "vitals": heartbeat.map(|heartbeat| &heartbeat.stats),
            })
        });
        let nodes: Vec<_> = nodes.collect();
        let mut topology = json!({
            "epoch": published.epoch,
            "nodes": nodes,
            "tree": published.tree.links(),
            "tables": published.tree.tables(),
            "groups": published.groups.describe(),
            "budget": *leader.budget_status.lock(),
        });
        if let Some(clip) = &self.demo_clip {
            topology["demo"] = json!({"path": clip});
        }
        topology
    }

    fn render_metrics(&self) -> String {
        let metrics = &self.metrics;
        let leader = self.leader();
        let published = leader
            .as_ref()
            .map(|leader| leader.published())
            .unwrap_or_default();
        let members = self.members.lock();
        metrics.leader.set(leader.is_some().into());
        metrics.nodes.set(members.heartbeats().count() as i64);
        let behind = members
            .heartbeats()
            .filter(|heartbeat| heartbeat.progress.epoch < published.epoch);
        metrics.nodes_behind.set(behind.count() as i64);
        metrics.epoch.set(published.epoch.0 as i64);
        let links = published.tree.links();
        let rtt_seconds = links.iter().fold(0.0, |sum, link| sum + link.rtt_ms / 1e3);
        metrics.tree_rtt.set(rtt_seconds);
        metrics.groups.set(published.groups.all.len() as i64);
        let budget_status = leader
            .and_then(|leader| leader.budget_status.lock().clone())
            .unwrap_or_default();
        metrics.budget.set(budget_status.limit.unwrap_or(0.0));
        metrics.spend.set(budget_status.spend);
        metrics.queue.set(budget_status.queue);
        metrics.v.set(budget_status.v);
        metrics.registry.render()
    }
}
