//! The messages between nodes, managers and clients, with the routes that take them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::pool::{HomeRequest, PoolStatus};
use crate::http_cache::cluster_purge::{ContactReport, KnownNode};
use crate::http_cache::{
    BodyRange, Cursor, Key, SerializedHead, SerializedHeaders, Span, Tail, Version, WantedCopy,
};
use crate::overlay::placement::{BlockInfo, Group, OriginId, PlacementMode, SlotParams};
use crate::overlay::{Epoch, Measurement, Message, NodeName, Summary, Table};
use crate::plan::HomeResult;

/// The version of every message and frame. Fields may be added within it, and are ignored by a
/// process that does not know them.
pub(super) const WIRE_VERSION: &str = "1";

/// The paths that take the messages.
pub mod route {
    /// On a node's public port.
    pub const PROBE: &str = "/.well-known/spancast/ping";

    // On a manager.
    pub const HEARTBEAT: &str = "/cluster/report";
    pub const PURGE: &str = "/cluster/purge";
    /// From another manager to the leader.
    pub const PURGE_AT_LEADER: &str = "/cluster/leader/purge";
    pub const DISMISS_AT_LEADER: &str = "/cluster/leader/dismiss";
    pub const TOPOLOGY_AT_LEADER: &str = "/cluster/leader/topology";

    // On a peer port.
    pub const UPDATE: &str = "/peer/update";
    pub const PING: &str = "/peer/ping";
    pub const SEARCH: &str = "/peer/search";
    pub const SUMMARY: &str = "/peer/summary";
    pub const FETCH: &str = "/peer/fetch";
    pub const KEYS: &str = "/peer/keys";
    pub const PREFETCH: &str = "/peer/prefetch";
    pub const DIRECTORY_UPDATE: &str = "/peer/notice";
    pub const HANDOFF: &str = "/peer/gift";
    pub const SLOT: &str = "/peer/slot";
    /// The signing context of the datagram whose TTL gives the hop count.
    pub const HOPS: &str = "/peer/hops";
}

/// Where a node is in its life cycle.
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
    /// Never `pool`, which release 0.1.0 cannot read. See [`Self::shown_placement`].
    #[serde(default)]
    pub placement: PlacementMode,
    /// Under `pool`, the size of the node's cache, by which it ranks as a home. A manager of release
    /// 0.1.0 drops this, and its nodes then search as under `edge`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pool_capacity: Option<u64>,
}

impl Member {
    /// The placement that the node was started with.
    pub fn shown_placement(&self) -> PlacementMode {
        match self.pool_capacity {
            Some(_) => PlacementMode::Pool,
            None => self.placement,
        }
    }

    /// Replaces an unspecified address (`0.0.0.0` or `::`) in its URLs with the address that the
    /// node connected from.
    pub fn seen_at(&mut self, address: IpAddr) {
        for url in [&mut self.url, &mut self.peer_url] {
            if let Some((scheme, rest)) = url.split_once("://")
                && let Ok(stated) = rest.parse::<SocketAddr>()
                && stated.ip().is_unspecified()
            {
                let actual = SocketAddr::new(address.to_canonical(), stated.port());
                *url = format!("{scheme}://{actual}");
            }
        }
    }
}

/// The epoch and the purges that a node has applied. It is the response to an [`Update`].
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub epoch: Epoch,
    pub purges: Option<Cursor>,
    /// See [`Member::instance`]. Release 0.1.0 sends none.
    #[serde(default)]
    pub instance: Option<u64>,
}

/// A node's report to a manager, sent every second. The leader responds with an [`Update`], any
/// other manager with `null`.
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
    /// The members that do not answer this node's pings.
    #[serde(default)]
    pub unreachable: Vec<NodeName>,
    /// Release 0.1.0 sends none, and cannot read [`Update::conflict`] either.
    #[serde(default)]
    pub contact: Option<ContactReport>,
}

impl Heartbeat {
    pub fn known_node(&self) -> KnownNode {
        KnownNode {
            name: self.member.name.clone(),
            instance: self.member.instance,
            peer_url: self.member.peer_url.clone(),
            cluster_size: self.contact.unwrap_or_default().cluster_size,
        }
    }
}

/// A route's origin, with the least delay that the node has measured to it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OriginReport {
    pub id: OriginId,
    /// The route's hosts and prefix.
    pub route: String,
    pub url: String,
    pub least_delay_ms: Option<f64>,
}

/// A node's counters and warnings. The counters run from the start of the process.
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
    /// The bytes that a placement other than edge stores on this node.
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
    /// The offset to resume from.
    #[serde(default)]
    pub from: u64,
    /// On a manager, the node to warm.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<NodeName>,
    // Release 0.1.0 refuses a field that it does not know, so these are sent only if they are used.
    /// Request headers, each as `Name: value`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub headers: Vec<String>,
    /// The [`Prefetched::variables`] of the playlist that listed this URL.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub variables: BTreeMap<String, String>,
}

/// The longest that a node works on one [`Prefetch`].
pub const PREFETCH_TIMEOUT: Duration = Duration::from_secs(600);

/// The response to a [`Prefetch`].
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Prefetched {
    /// How many bytes this call covered.
    pub bytes: u64,
    pub length: Option<u64>,
    /// The `from` of the next call, unless this one reached the end.
    pub next: Option<u64>,
    /// If the URL is a playlist, the files that it names.
    pub urls: Vec<String>,
    /// How many more files the playlist names than are in `urls`. It counts `other_urls` too, so
    /// that a client which does not know that field does not take the list for complete.
    pub skipped: usize,
    /// The full URLs of the files that this node serves under another Host.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_urls: Vec<String>,
    /// The first of the files that are in neither list.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub skips: Vec<Skipped>,
    /// The HLS variables that the listed playlists may import.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub variables: BTreeMap<String, String>,
}

/// Something that a player would fetch, and that a [`Prefetched`] does not list.
#[derive(Debug, Serialize, Deserialize)]
pub struct Skipped {
    pub url: String,
    pub reason: String,
}

/// A manager's message to a node, with the view and the purges that the node lacks.
#[derive(Debug, Serialize, Deserialize)]
pub struct Update {
    pub to: NodeName,
    pub epoch: Epoch,
    pub view: Option<View>,
    pub purges: Tail,
    /// Why the node gets purges and yet is not a member: another has its name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub conflict: Option<String>,
}

/// The cluster as one node needs to know it in one epoch.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct View {
    pub members: Vec<Member>,
    pub table: Table,
    /// The round trip along the tree to each destination.
    pub tree_rtt_ms: BTreeMap<NodeName, f64>,
    /// The groups that the node is in.
    #[serde(default)]
    pub groups: Vec<Group>,
}

/// A manager's message to a node under the budget placement, with the parameters of a time slot.
/// The response is the node's `SlotPlan`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Slot {
    pub epoch: Epoch,
    #[serde(rename = "terms")]
    pub params: SlotParams,
}

/// A request that a node store bytes of a block, fetching them from the sender.
#[derive(Debug, Serialize, Deserialize)]
pub struct Handoff {
    pub from: NodeName,
    #[serde(rename = "parcel")]
    pub info: BlockInfo,
    pub key: Key,
    /// The request headers that select the variant.
    #[serde(rename = "fields")]
    pub headers: SerializedHeaders,
    pub version: Version,
    pub span: Span,
}

/// The response to a [`Handoff`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HandoffResult {
    #[serde(rename = "taken")]
    Stored,
    /// The node would store the block, but did not get all of these bytes.
    #[serde(rename = "lacking")]
    Incomplete,
    Refused,
}

/// The response to a purge, on every route that takes one.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Purged {
    pub applied: Vec<NodeName>,
    /// The nodes that have not confirmed the purge, and may be serving the old bytes. One that is
    /// suspended or down applies it before it serves again.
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

/// A probe from one node to another, with the sender's position in the purge log.
#[derive(Debug, Serialize, Deserialize)]
pub struct Ping {
    pub purges: Option<Cursor>,
}

/// The response to a [`Ping`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Pong {
    pub instance: u64,
    pub purges: Option<Cursor>,
    /// Purges that the sender of the ping lacks.
    pub missed: Option<Tail>,
    /// See `Contact::counts`.
    #[serde(default)]
    pub is_leaderless: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pool: Option<PoolStatus>,
}

/// A message of the peer search protocol, with its sender.
#[derive(Debug, Serialize, Deserialize)]
pub struct SearchMessage {
    pub from: NodeName,
    pub message: Message<ObjectRequest>,
}

/// A summary of cached keys, sent by one node to another.
#[derive(Debug, Serialize, Deserialize)]
pub struct SummaryMessage {
    pub from: NodeName,
    pub epoch: Epoch,
    pub summary: Summary,
}

/// The object and bytes that one node requests from another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ObjectRequest {
    pub key: Key,
    /// The viewer's request headers without credentials, which select the variant.
    #[serde(rename = "fields")]
    pub headers: SerializedHeaders,
    pub span: Span,
    pub copy: WantedCopy,
    /// The holder must have applied the purges up to here.
    pub purges: Option<Cursor>,
    /// If set, the origin must have validated the copy within this time.
    pub checked_within_ms: Option<u64>,
    /// Whether the head of a stale copy is useful without its body. The requester revalidates it,
    /// and then comes back for the bytes.
    #[serde(default)]
    pub takes_stale_head: bool,
    /// Whether the requester can fetch more of a version that rests on a weak ETag and a date.
    #[serde(default)]
    pub takes_weak_etag: bool,
}

/// A request to a peer for bytes. Each node on the SCRP path forwards it; the response is a stream
/// of frames.
#[derive(Debug, Serialize, Deserialize)]
pub struct Fetch {
    /// Random. The signature on the head frame covers it.
    pub id: u64,
    pub holder: NodeName,
    pub hops_left: u32,
    #[serde(rename = "want")]
    pub request: ObjectRequest,
    /// The longest gap between frames that the requester accepts.
    #[serde(rename = "pulse_ms")]
    pub keepalive_ms: u64,
    /// Present if the holder is asked as the key's home.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub home: Option<Box<HomeRequest>>,
}

/// The head frame of the response to a [`Fetch`].
#[derive(Debug, Serialize, Deserialize)]
pub struct PeerResponseHead {
    pub head: SerializedHead,
    pub version: Version,
    /// The bytes that follow, unless the holder runs out.
    #[serde(rename = "extent")]
    pub body_range: BodyRange,
    /// Present if the holder answers as the key's home.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub home: Option<HomeResult>,
}

/// The response to `GET /v1/nodes`.
#[derive(Debug, Serialize, Deserialize)]
pub struct NodeList {
    pub nodes: Vec<ListedNode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub content_id: Option<String>,
}

/// The body of `POST /v1/rtt`: the round-trip times that a client measured.
#[derive(Debug, Serialize, Deserialize)]
pub struct ClientReport {
    pub rtt_ms: BTreeMap<NodeName, f64>,
}

/// A node in a [`NodeList`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedNode {
    pub name: NodeName,
    pub url: String,
}
