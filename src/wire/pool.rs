//! What nodes with the `pool` placement add to their messages.

use serde::{Deserialize, Serialize};

use crate::http_cache::forwarding::ClientInfo;
use crate::http_cache::{NoCacheReason, SerializedHeaders};
use crate::overlay::NodeName;
use crate::overlay::placement::OriginId;
use crate::overlay::pool::{Forwarded, KeysPosition, OriginPath, Rank};

/// A node's state as a home and a holder. It comes with each response to a ping.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PoolStatus {
    /// The node is draining or overloaded, and declines requests as a home.
    pub is_busy: bool,
    /// Its way to the origin of each route, where it knows anything of that.
    pub origins: Vec<(OriginId, OriginPath)>,
    /// How far its summary has got.
    pub keys: KeysPosition,
}

/// What a home needs, beside the key and the headers, to send a viewer's request to the origin.
#[derive(Debug, Serialize, Deserialize)]
pub struct HomeRequest {
    pub from: NodeName,
    /// The sender's rank for the key. A home whose own is not higher declines.
    pub rank: Rank,
    /// As the viewer typed it.
    pub target: String,
    pub client: ClientInfo,
    pub is_prefetch: bool,
    /// See [`crate::plan::PeerRole::Home`].
    pub is_viewers_request: bool,
    pub forwarded: Forwarded,
    /// From `Keys::proof`.
    pub key_proof: String,
}

/// The status and headers of a response that a home may not store.
#[derive(Debug, Serialize, Deserialize)]
pub struct PassHead {
    pub status: u16,
    pub headers: SerializedHeaders,
    pub why: NoCacheReason,
}
