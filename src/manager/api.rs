//! The manager's routes for nodes and for operators.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{ConnectInfo, State};
use axum::middleware::from_fn_with_state;
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Extension, Router};
use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::leader::LeaderState;
use super::{Manager, page, steering};
use crate::config::Secret;
use crate::http_cache::{Purge, Rule};
use crate::telemetry::Causes;
use crate::wire::{
    CallError, Heartbeat, Json, PREFETCH_TIMEOUT, Prefetch, Prefetched, Problem, Purged, Signed,
    Verifier, health_routes, require_token, route,
};

const FORWARD_TIMEOUT: Duration = Duration::from_millis(2900);

type Shared = State<Arc<Manager>>;

pub fn routes(manager: &Arc<Manager>, gate: Arc<Verifier>, token: Option<Secret>) -> Router {
    let for_operators = Router::new()
        .route("/v1/topology", get(topology))
        .route("/v1/purge", post(purge))
        .route("/v1/prefetch", post(prefetch));
    let for_members = Router::new()
        .route(route::REPORT, post(report))
        .route(route::PURGE, post(purge_from_node))
        .route(route::PURGE_AT_LEADER, post(purge_at_leader))
        .route(route::TOPOLOGY_AT_LEADER, post(topology_at_leader));
    let measured = manager.clone();
    (for_operators.route_layer(from_fn_with_state(token, require_token)))
        .merge(for_members.layer(Extension(gate)))
        .merge(steering::routes())
        .with_state(manager.clone())
        .merge(page::routes())
        .merge(health_routes(|| None, move || measured.render_metrics()))
}

async fn report(
    State(manager): Shared,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    Signed(mut report, signer): Signed<Heartbeat>,
) -> Result<Response, Problem> {
    report.member.seen_at(from.ip());
    let (member, progress) = (report.member.clone(), report.progress);
    if manager
        .members
        .lock()
        .hear(report, Instant::now())
        .map_err(|cause| Problem::new(StatusCode::CONFLICT, cause))?
    {
        manager.stirred.notify_one();
    }
    Ok(signer.sign(
        &manager
            .leader()
            .map(|leader| leader.update_for(&member, progress)),
    ))
}

async fn purge(State(manager): Shared, Json(purge): Json<Purge>) -> Result<Purged, Problem> {
    manager
        .purge_anywhere(purge.rule().map_err(Problem::bad_request)?)
        .await
}

async fn purge_from_node(
    State(manager): Shared,
    Signed(rule, signer): Signed<Rule>,
) -> Result<Response, Problem> {
    Ok(signer.sign(&manager.purge_anywhere(rule).await?))
}

async fn purge_at_leader(
    State(manager): Shared,
    Signed(rule, signer): Signed<Rule>,
) -> Result<Response, Problem> {
    Ok(signer.sign(
        &manager
            .purge(manager.leader().ok_or_else(leaderless)?, rule)
            .await?,
    ))
}

async fn prefetch(
    State(manager): Shared,
    Json(order): Json<Prefetch>,
) -> Result<axum::Json<Prefetched>, Problem> {
    let name = order
        .node
        .as_ref()
        .ok_or_else(|| Problem::bad_request("give \"node\", the name of the node to warm"))?;
    let url = manager
        .members
        .lock()
        .get(name)
        .map(|report| report.member.peer_url.clone());
    let url = url.ok_or_else(|| {
        Problem::new(
            StatusCode::NOT_FOUND,
            format_args!("no node is named {name}"),
        )
    })?;
    match manager
        .caller
        .call(&url, route::PREFETCH, &order, PREFETCH_TIMEOUT)
        .await
    {
        Ok(done) => Ok(axum::Json(done)),
        Err(CallError::Refused(problem)) => Err(problem),
        Err(cause) => Err(Problem::unavailable(Causes(&cause))),
    }
}

async fn topology(State(manager): Shared) -> Result<axum::Json<Value>, Problem> {
    Ok(axum::Json(match manager.leader() {
        Some(leader) => manager.topology(&leader),
        None => manager.ask_leader(route::TOPOLOGY_AT_LEADER, &()).await?,
    }))
}

async fn topology_at_leader(
    State(manager): Shared,
    Signed((), signer): Signed<()>,
) -> Result<Response, Problem> {
    Ok(signer.sign(&manager.topology(&*manager.leader().ok_or_else(leaderless)?)))
}

fn leaderless() -> Problem {
    Problem::unavailable("no manager leads at the moment; try again in a few seconds")
}

impl Manager {
    async fn purge_anywhere(self: &Arc<Self>, rule: Rule) -> Result<Purged, Problem> {
        match self.leader() {
            Some(leader) => self.purge(leader, rule).await,
            None => self.ask_leader(route::PURGE_AT_LEADER, &rule).await,
        }
    }

    async fn ask_leader<R: DeserializeOwned>(
        &self,
        route: &str,
        message: &impl Serialize,
    ) -> Result<R, Problem> {
        let leader = self.state_store.leader().ok_or_else(leaderless)?;
        let answer = self
            .caller
            .call(&leader, route, message, FORWARD_TIMEOUT)
            .await;
        answer.map_err(|cause| {
            Problem::unavailable(format_args!(
                "the leading manager, {leader}: {}",
                Causes(&cause)
            ))
        })
    }

    fn topology(&self, leader: &LeaderState) -> Value {
        let (published, members) = (leader.published(), self.members.lock());
        let nodes = published.members.iter().map(|member| {
            let report = members
                .get(&member.name)
                .filter(|report| report.member == *member);
            json!({
                "name": member.name,
                "url": member.url,
                "placement": member.placement,
                "epoch": report.map(|report| report.progress.epoch).unwrap_or_default(),
                "phase": report.map(|report| report.phase),
                "connections": report.map(|report| report.connections),
                "links": report.map(|report| &report.links),
                "vitals": report.map(|report| &report.stats),
            })
        });
        let nodes: Vec<_> = nodes.collect();
        let (tree, tables) = (published.tree.links(), published.tree.tables());
        let mut topology = json!({"epoch": published.epoch, "nodes": nodes, "tree": tree, "tables": tables, "groups": published.groups.describe(), "budget": *leader.statement.lock()});
        self.clip
            .iter()
            .for_each(|clip| topology["demo"] = json!({"path": clip}));
        topology
    }

    fn render_metrics(&self) -> String {
        let (metrics, leader) = (&self.metrics, self.leader());
        let (published, members) = (
            leader
                .as_ref()
                .map(|leader| leader.published())
                .unwrap_or_default(),
            self.members.lock(),
        );
        metrics.leader.set(leader.is_some().into());
        metrics.nodes.set(members.reports().count() as i64);
        metrics.nodes_behind.set(
            members
                .reports()
                .filter(|report| report.progress.epoch < published.epoch)
                .count() as i64,
        );
        metrics.epoch.set(published.epoch.0 as i64);
        metrics.tree_rtt.set(
            published
                .tree
                .links()
                .iter()
                .fold(0.0, |sum, link| sum + link.rtt_ms / 1e3),
        );
        metrics.groups.set(published.groups.all.len() as i64);
        let statement = leader
            .and_then(|leader| leader.statement.lock().clone())
            .unwrap_or_default();
        metrics.budget.set(statement.limit.unwrap_or(0.0));
        metrics.spend.set(statement.spend);
        metrics.queue.set(statement.queue);
        metrics.v.set(statement.v);
        metrics.catalogue.render()
    }
}
