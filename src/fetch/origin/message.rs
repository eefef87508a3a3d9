//! A request on its way to an origin, and the response.

use http::{HeaderMap, Method, StatusCode};
use hyper::upgrade::OnUpgrade;
use url::Url;

use super::body::OriginBody;
use crate::http_cache::forwarding::ClientInfo;
use crate::http_cache::{Key, Timing};
use crate::telemetry::MissLog;

/// The viewer's request from which a request to the origin is made.
#[derive(Clone, Copy)]
pub struct UpstreamRequest<'a> {
    pub method: &'a Method,
    pub target: &'a str,
    pub key: &'a Key,
    pub headers: &'a HeaderMap,
    pub client: ClientInfo,
    pub is_websocket: bool,
    /// Low-latency HLS: the origin may hold the request until the playlist changes.
    pub is_blocking_reload: bool,
    pub log: MissLog<'a>,
}

/// An origin's response, whose body has not been read.
pub struct OriginResponse {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: OriginBody,
    pub timing: Timing,
    /// The targets on this route that Location and Content-Location name.
    pub named_targets: Vec<String>,
    /// The URL that a redirect names, if the route follows redirects.
    pub redirect: Option<Url>,
    /// It is a 401 or 403 to a request that carried the route's own credentials.
    pub refuses_node: bool,
    pub upgrade: Option<OnUpgrade>,
}
