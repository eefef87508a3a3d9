//! The messages between nodes, managers and clients, with the routes that take them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::http_cache::{
    BodyRange, Cursor, Key, SerializedHead, SerializedHeaders, Span, Tail, Version, WantedCopy,
};
use crate::overlay::placement::{BlockInfo, Group, OriginId, PlacementMode, SlotParams};
use crate::overlay::{Epoch, Measurement, Message, NodeName, Summary, Table};

pub mod route {
    /// On a node's public port.
    pub const PROBE: &str = "/.well-known/spancast/ping";

    // On a manager.
    pub const REPORT: &str = "/cluster/report";
    pub const PURGE: &str = "/cluster/purge";
    /// From a manager that does not lead, to the one that does.
    pub const PURGE_AT_LEADER: &str = "/cluster/leader/purge";
    pub const TOPOLOGY_AT_LEADER: &str = "/cluster/leader/topology";

    // On a peer port.
    pub const UPDATE: &str = "/peer/update";
    pub const PING: &str = "/peer/ping";
    pub const SEARCH: &str = "/peer/search";
    pub const SUMMARY: &str = "/peer/summary";
    pub const FETCH: &str = "/peer/fetch";
    pub const PREFETCH: &str = "/peer/prefetch";
    pub const NOTICE: &str = "/peer/notice";
    pub const HANDOFF: &str = "/peer/gift";
    pub const SLOT: &str = "/peer/slot";
    /// The seal's context for a datagram whose TTL tells the hop count.
    pub const HOPS: &str = "/peer/hops";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Ready,
    /// Still in the tree, but no viewer is sent to it.
    Draining,
    Gone,
}

/// A node as the others know it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: NodeName,
    /// Differs each time the process starts.
    pub instance: u64,
    pub url: String,
    pub peer_url: String,
    #[serde(default)]
    pub placement: PlacementMode,
}

impl Member {
    /// Replaces "any address" in its URLs with the one that it was seen at.
    pub fn seen_at(&mut self, address: IpAddr) {
        for url in [&mut self.url, &mut self.peer_url] {
            if let Some((scheme, rest)) = url.split_once("://")
                && let Some(any) = rest
                    .parse::<SocketAddr>()
                    .ok()
                    .filter(|stated| stated.ip().is_unspecified())
            {
                *url = format!(
                    "{scheme}://{}",
                    SocketAddr::new(address.to_canonical(), any.port())
                );
            }
        }
    }
}

/// What a node has taken in. It answers an [`Update`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub epoch: Epoch,
    pub purges: Option<Cursor>,
}

/// Node to manager, every second. The leader answers with an [`Update`], any other with `null`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    pub member: Member,
    pub phase: Phase,
    pub progress: Progress,
    pub links: BTreeMap<NodeName, Measurement>,
    pub connections: u32,
    pub max_connections: u32,
    #[serde(rename = "vitals")]
    pub stats: NodeStats,
    /// Under the group placement, each route's origin.
    #[serde(default)]
    pub origins: Vec<OriginReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OriginReport {
    pub id: OriginId,
    /// The route's hosts and prefix.
    pub route: String,
    pub url: String,
    pub least_delay_ms: Option<f64>,
}

/// How a node is doing. The counts run from its start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeStats {
    pub version: String,
    pub uptime_seconds: f64,
    /// By outcome.
    pub requests: BTreeMap<String, u64>,
    /// By source.
    pub served_bytes: BTreeMap<String, u64>,
    pub origin_received_bytes: u64,
    pub memory_used_bytes: u64,
    pub memory_limit_bytes: u64,
    /// What a placement other than edge keeps here.
    pub kept_bytes: u64,
    /// What an operator should look into, in words.
    #[serde(rename = "troubles")]
    pub warnings: Vec<String>,
}

/// The body of `POST /v1/prefetch`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Prefetch {
    /// A path, or a URL whose host chooses the route.
    pub url: String,
    /// The offset to go on from.
    #[serde(default)]
    pub from: u64,
    /// On a manager, the node to warm.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<NodeName>,
}

/// The longest that a node works on one [`Prefetch`].
pub const PREFETCH_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Prefetched {
    /// How many bytes this call has seen to.
    pub bytes: u64,
    pub length: Option<u64>,
    /// The `from` of the next call, unless this one reached the end.
    pub next: Option<u64>,
    /// If it is a playlist, the files that it names.
    pub urls: Vec<String>,
    /// How many it names beside those, on other hosts or past the limit.
    pub skipped: usize,
}

/// Manager to node: what the node lacks.
#[derive(Debug, Serialize, Deserialize)]
pub struct Update {
    pub to: NodeName,
    pub epoch: Epoch,
    pub view: Option<View>,
    pub purges: Tail,
}

/// One node's part of an epoch.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct View {
    pub members: Vec<Member>,
    pub table: Table,
    /// The round trip along the tree to each destination.
    pub tree_rtt_ms: BTreeMap<NodeName, f64>,
    /// Those that the node is in.
    #[serde(default)]
    pub groups: Vec<Group>,
}

/// Manager to node, under the budget placement. The answer is a pledge.
#[derive(Debug, Serialize, Deserialize)]
pub struct Slot {
    pub epoch: Epoch,
    pub terms: SlotParams,
}

/// Asks a node to keep bytes of a block, and to fetch them from the sender.
#[derive(Debug, Serialize, Deserialize)]
pub struct Handoff {
    pub from: NodeName,
    #[serde(rename = "parcel")]
    pub info: BlockInfo,
    pub key: Key,
    /// They choose the variant.
    #[serde(rename = "fields")]
    pub headers: SerializedHeaders,
    pub version: Version,
    pub span: Span,
}

/// The answer to a [`Handoff`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HandoffResult {
    Taken,
    /// It would keep the block, but did not get all of these bytes.
    Lacking,
    Refused,
}

/// The answer to a purge, on every route that takes one.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Purged {
    pub applied: Vec<NodeName>,
    /// Live nodes that have not confirmed it. One that is frozen or down applies it before it serves again.
    pub pending: Vec<NodeName>,
}

impl axum::response::IntoResponse for Purged {
    fn into_response(self) -> axum::response::Response {
        let status = if self.pending.is_empty() {
            http::StatusCode::OK
        } else {
            http::StatusCode::ACCEPTED
        };
        (status, axum::Json(self)).into_response()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Ping {
    pub purges: Option<Cursor>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Pong {
    pub instance: u64,
    pub purges: Option<Cursor>,
    /// Purges that the sender of the ping lacks.
    pub missed: Option<Tail>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SearchMessage {
    pub from: NodeName,
    pub message: Message<ObjectRequest>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SummaryMessage {
    pub from: NodeName,
    pub epoch: Epoch,
    pub summary: Summary,
}

/// What one node wants of another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ObjectRequest {
    pub key: Key,
    /// The viewer's headers, less credentials, to choose a variant by.
    #[serde(rename = "fields")]
    pub headers: SerializedHeaders,
    pub span: Span,
    pub copy: WantedCopy,
    /// The holder must have applied the purges up to here.
    pub purges: Option<Cursor>,
    /// If set, the origin must have confirmed the copy within this time.
    pub checked_within_ms: Option<u64>,
    /// The head alone of a stale copy is of use too: the asker revalidates it, and comes back for the bytes.
    #[serde(default)]
    pub takes_stale_head: bool,
}

/// Asks for bytes. Each node on the SCRP path passes it on; the response is a stream of frames.
#[derive(Debug, Serialize, Deserialize)]
pub struct Fetch {
    /// Random. The seal on the head covers it.
    pub id: u64,
    pub holder: NodeName,
    pub hops_left: u32,
    #[serde(rename = "want")]
    pub request: ObjectRequest,
    /// The longest that the asker wants to go without a frame.
    #[serde(rename = "pulse_ms")]
    pub keepalive_ms: u64,
}

/// The first frame that answers a [`Fetch`].
#[derive(Debug, Serialize, Deserialize)]
pub struct PeerResponseHead {
    pub head: SerializedHead,
    pub version: Version,
    /// The bytes that follow, unless the holder runs out.
    #[serde(rename = "extent")]
    pub body_range: BodyRange,
}

/// `GET /v1/nodes`.
#[derive(Debug, Serialize, Deserialize)]
pub struct NodeList {
    pub nodes: Vec<ListedNode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_id: Option<String>,
}

/// `POST /v1/rtt`: what a client measured.
#[derive(Debug, Serialize, Deserialize)]
pub struct ClientReport {
    pub rtt_ms: BTreeMap<NodeName, f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedNode {
    pub name: NodeName,
    pub url: String,
}
