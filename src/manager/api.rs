//! The manager's HTTP API for nodes and for operators.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{ConnectInfo, Path, State};
use axum::middleware::from_fn_with_state;
use axum::response::Response;
use axum::routing::{delete, get, post};
use axum::{Extension, Router};
use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::time::Instant;

use super::shared::Manager;
use super::{page, steering};
use crate::config::Secret;
use crate::http_cache::{Purge, Rule};
use crate::overlay::NodeName;
use crate::support::spawn;
use crate::telemetry::Causes;
use crate::wire::{
    ApiError, CallError, Heartbeat, Json, PREFETCH_TIMEOUT, Prefetch, Prefetched, Purged, Signed,
    Update, Verifier, health_routes, require_token, route,
};

const FORWARD_TIMEOUT: Duration = Duration::from_millis(2900);

/// The extractor that gives a handler the manager.
type Shared = State<Arc<Manager>>;

pub fn routes(manager: &Arc<Manager>, verifier: Arc<Verifier>, token: Option<Secret>) -> Router {
    let for_operators = Router::new()
        .route("/v1/topology", get(topology))
        .route("/v1/purge", post(purge))
        .route("/v1/nodes/{name}", delete(dismiss))
        .route("/v1/prefetch", post(prefetch));
    let for_members = Router::new()
        .route(route::HEARTBEAT, post(heartbeat))
        .route(route::PURGE, post(purge_from_node))
        .route(route::PURGE_AT_LEADER, post(purge_at_leader))
        .route(route::DISMISS_AT_LEADER, post(dismiss_at_leader))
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
    let node = heartbeat.known_node();
    let progress = heartbeat.progress;
    let reads_conflicts = heartbeat.contact.is_some();
    manager.add_to_roster(&heartbeat);
    let joined = manager
        .members
        .lock()
        .handle_heartbeat(heartbeat, Instant::now());
    if let Ok(true) = joined {
        manager.members_changed.notify_one();
    }
    let leader = manager.leader();
    // A node must not serve on this leader's word before the next leader would know of it.
    if let Some(leader) = &leader
        && !leader
            .saved_roster
            .lock()
            .instances
            .contains(&node.instance)
    {
        manager
            .save_roster_for_client(leader)
            .await
            .map_err(not_stored)?;
    }
    let update = match (joined, leader) {
        (Ok(_), leader) => leader
            .map(|leader| leader.update_for(&node.name, Some(progress.epoch), progress.purges)),
        // A node whose name is taken still serves viewers, so it must still get purges.
        (Err(cause), Some(leader)) if reads_conflicts => Some(Update {
            conflict: Some(cause.to_string()),
            ..leader.update_for(&node.name, None, progress.purges)
        }),
        (Err(cause), leader) => {
            if let Some(leader) = leader {
                spawn(manager.push_to(leader, node));
            }
            return Err(ApiError::new(StatusCode::CONFLICT, cause));
        }
    };
    Ok(signer.sign(&update))
}

/// Forgets a node that has gone for good, so that purges no longer name it as pending.
async fn dismiss(State(manager): Shared, Path(name): Path<String>) -> Result<StatusCode, ApiError> {
    let name = NodeName::from(name.as_str());
    let was_absent = match manager.leader() {
        Some(leader) => manager.dismiss(&leader, &name).await.map_err(not_stored)?,
        None => {
            manager
                .forward_to_leader(route::DISMISS_AT_LEADER, &name)
                .await?
        }
    };
    if !was_absent {
        return Err(ApiError::new(
            StatusCode::NOT_FOUND,
            format_args!("no absent node is named {name}"),
        ));
    }
    Ok(StatusCode::NO_CONTENT)
}

async fn dismiss_at_leader(
    State(manager): Shared,
    Signed(name, signer): Signed<NodeName>,
) -> Result<Response, ApiError> {
    let leader = manager.leader().ok_or_else(no_leader)?;
    Ok(signer.sign(&manager.dismiss(&leader, &name).await.map_err(not_stored)?))
}

fn not_stored(cause: anyhow::Error) -> ApiError {
    ApiError::unavailable(format_args!(
        "the list of nodes could not be stored: {cause:#}"
    ))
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
}
