//! What to do next about a miss, and why. This layer is pure: it has no sockets, and the time is an argument.
//!
//! [`Planner`] is the state machine that takes a miss from its first request to its last byte. `fetch::miss` carries
//! out its actions on a node, and the simulators carry them out on a model network. Three small sets of rules
//! surround it: `lookup` says whether a request is a miss at all, `collapse` whether it waits for another request, and
//! `failover` which of a route's servers gets the next attempt.

#[cfg(test)]
mod cluster_simulation;
pub mod collapse;
mod error;
mod facts;
pub mod failover;
#[cfg(test)]
mod fault_simulation;
pub mod lookup;
mod model;
mod origin_first;
mod origin_later;
mod peer_response;
mod planner;
mod pool_search;
#[cfg(test)]
mod pool_simulation;
mod reason;
mod request;
mod search;
mod step;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod tree_search;

pub use error::{BodyError, ErrorKind, FetchError, Invalidation, PeerError, PeerErrorKind};
pub use facts::{Cluster, DigestedSlices, Facts, StoredObject};
pub use model::{ModelEvent, ModelMiss};
pub use planner::Planner;
pub use reason::{ForwardReason, Reason};
pub use request::Request;
pub use step::{
    Action, Append, BodySpans, Event, HomeResult, NewObject, OriginHead, OriginRequest, Pass,
    PeerHead, PeerPass, PeerQuery, PeerRequest, PeerRole, QueryScope,
};
