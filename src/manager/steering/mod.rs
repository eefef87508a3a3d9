//! The public routes that send viewers to nodes: a node list, a redirect, content-steering
//! manifests, and a script that probes the nodes from a browser.

mod pathway;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use axum::extract::{ConnectInfo, FromRequestParts, Query, State};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{any, get, post};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::request::Parts;
use http::{HeaderValue, StatusCode, Uri};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::Instant;
use tower_http::cors::{AllowHeaders, CorsLayer};

use self::pathway::current_node;
use super::shared::Manager;
use crate::http_cache::Key;
use crate::http_cache::forwarding::ClientInfo;
use crate::wire::{ApiError, ClientReport, Json, ListedNode, NodeList};

/// How often a player reloads the steering manifest, in seconds.
const MANIFEST_TTL: u32 = 5;
const SCRIPT: &str = include_str!("spancast.js");

/// The extractor that gives a handler the manager.
type Shared = State<Arc<Manager>>;

pub fn routes() -> Router<Arc<Manager>> {
    let no_store = async |mut response: Response| {
        response
            .headers_mut()
            .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response
    };
    Router::new()
        .route("/v1/nodes", get(nodes))
        .route("/v1/rtt", post(report_rtt))
        .route("/r/", any(redirect))
        .route("/r/{*path}", any(redirect))
        .route("/steering/hls", get(manifest))
        .route("/steering/dash", get(manifest))
        .route(
            "/spancast.js",
            get(([(CONTENT_TYPE, "text/javascript; charset=utf-8")], SCRIPT)),
        )
        .route_layer(map_response(no_store))
        .route_layer(CorsLayer::permissive().allow_headers(AllowHeaders::mirror_request()))
}

/// The viewer's address, behind any trusted proxies.
struct Viewer(IpAddr);

impl FromRequestParts<Arc<Manager>> for Viewer {
    type Rejection = StatusCode;

    async fn from_request_parts(
        request: &mut Parts,
        manager: &Arc<Manager>,
    ) -> Result<Self, StatusCode> {
        let from = request
            .extensions
            .get::<ConnectInfo<SocketAddr>>()
            .ok_or(StatusCode::INTERNAL_SERVER_ERROR)?;
        Ok(Self(
            ClientInfo::direct(from.ip(), false)
                .through_proxies(&manager.trusted_proxies, &request.headers)
                .viewer,
        ))
    }
}

impl Manager {
    /// The ready nodes, the best for a viewer first.
    fn ranked(&self, viewer: IpAddr, current: Option<&str>) -> Vec<ListedNode> {
        self.steering
            .rank(self.members.lock().ready(Instant::now()), viewer, current)
    }
}

fn no_node() -> ApiError {
    ApiError::unavailable("no node is ready")
}

/// The query string of `/v1/nodes`.
#[derive(Deserialize)]
struct NodesQuery {
    path: Option<String>,
}

async fn nodes(
    State(manager): Shared,
    Viewer(viewer): Viewer,
    Query(query): Query<NodesQuery>,
) -> Response {
    let content_id = query.path.map(|path| Key::plain(&path).content_id());
    axum::Json(NodeList {
        nodes: manager.ranked(viewer, None),
        content_id,
    })
    .into_response()
}

/// Records the round-trip times that a client has measured to the nodes.
async fn report_rtt(
    State(manager): Shared,
    Viewer(viewer): Viewer,
    Json(mut report): Json<ClientReport>,
) -> StatusCode {
    let members = manager.members.lock();
    report.rtt_ms.retain(|name, _| members.get(name).is_some());
    manager.steering.record_report(viewer, report);
    StatusCode::NO_CONTENT
}

async fn redirect(
    State(manager): Shared,
    Viewer(viewer): Viewer,
    uri: Uri,
) -> Result<Redirect, ApiError> {
    let target = uri
        .path_and_query()
        .and_then(|target| target.as_str().strip_prefix("/r"))
        .unwrap_or("/");
    let node = manager
        .ranked(viewer, None)
        .into_iter()
        .next()
        .ok_or_else(no_node)?;
    Ok(Redirect::temporary(&format!("{}{target}", node.url)))
}

/// The query string of a request for a steering manifest. The players' `_HLS_throughput` and
/// `_DASH_throughput` are ignored.
#[derive(Deserialize)]
struct ManifestQuery {
    /// The pathway that the player is using, or a list of those that it has used lately.
    #[serde(rename = "_HLS_pathway", alias = "_DASH_pathway")]
    pathways: Option<String>,
    /// A pathway in the playlist, to be cloned for each node.
    base: Option<String>,
}

/// Serves a content-steering manifest, whose format HLS and DASH share. A node's name is its HLS
/// pathway, or its DASH service location.
async fn manifest(
    State(manager): Shared,
    Viewer(viewer): Viewer,
    Query(query): Query<ManifestQuery>,
) -> Result<axum::Json<Value>, ApiError> {
    let current = {
        let members = manager.members.lock();
        let pathways = query.pathways.as_deref().unwrap_or_default();
        current_node(pathways, |name| members.get(&name.into()).is_some())
    };
    let nodes = manager.ranked(viewer, current);
    let mut priority: Vec<_> = nodes.iter().map(|node| node.name.as_str()).collect();
    let base = query.base.as_deref();
    if let Some(base) = base
        && !priority.contains(&base)
    {
        priority.push(base);
    }
    if priority.is_empty() {
        return Err(no_node());
    }
    let mut manifest = json!({"VERSION": 1, "TTL": MANIFEST_TTL, "PATHWAY-PRIORITY": priority});
    if let Some(base) = base {
        let clone = |node: &ListedNode| {
            let url = node.url.parse::<Uri>().ok()?;
            Some(
                json!({"BASE-ID": base, "ID": node.name, "URI-REPLACEMENT": {"HOST": url.host()?}}),
            )
        };
        manifest["PATHWAY-CLONES"] = nodes
            .iter()
            .filter(|node| node.name.as_str() != base)
            .filter_map(clone)
            .collect();
    }
    Ok(axum::Json(manifest))
}
