//! The `pool` placement. A node that misses decides from what it already knows:
//!
//! 1. If the summary of a peer that is nearer than the origin lists the key, it fetches from that peer.
//! 2. Otherwise it sends the request to the key's *home*: the node of the highest rank for the key,
//!    among those that lie on the way to the origin. The home serves it as it would a viewer.
//! 3. A node that has no such home asks the origin.
//!
//! Nodes of one site have the same homes, so they take one copy from the origin. `plan::pool_search`
//! takes a miss through these steps, and `eviction::ByWorth` decides which copies stay.

mod followers;
mod key_feed;
mod rank;
mod savings;
mod sources;

pub use followers::{Admission, Followers};
pub use key_feed::{KeyFeed, KeysPosition, KeysUpdate, MAX_SUMMARISED_PEERS, PeerKeys};
pub use rank::{Rank, Ranker};
pub use savings::{Observation, Savings};
pub use sources::{Forwarded, OriginPath, PoolPeer, Source, Sources, Surroundings, reach};
