//! Gets what the store lacks. `collapse` lets one request for each key go upstream, `miss` carries out
//! the planner's actions for it, `fill` writes the body into slices, and a `reader` follows those
//! slices for each viewer.

mod collapse;
mod facts;
mod fetcher;
mod fill;
mod home_server;
mod hooks;
mod in_flight;
mod miss;
mod origin;
mod pass;
mod peer_fetch;
mod peer_server;
mod peers;
mod reader;
mod request;
mod result;
mod transfer;
mod upstream_body;

pub use fetcher::Fetcher;
pub use hooks::PlacementHooks;
pub use origin::{Origin, Origins};
pub use peers::{ClusterView, PeerResponse, PeerTimeouts, Peers, Pool};
pub use reader::Reader;
pub use request::CacheRequest;
pub use result::{CachedResponse, MissResult, PassThrough};
pub use transfer::Transfer;
pub use upstream_body::UpstreamBody;
