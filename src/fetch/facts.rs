//! Shows the planner this node's store and cluster.

use std::time::Duration;

use super::fetcher::Fetcher;
use super::hooks::PlacementHooks;
use super::peers::Peers;
use super::request::CacheRequest;
use crate::overlay::pool::Sources;
use crate::overlay::{NodeName, OriginDelay, QueryMode};
use crate::plan::{Cluster, StoredObject};
use crate::store::{Object, SliceState, Store};

/// An object as it is now, with every purge so far applied.
pub(super) fn snapshot(
    store: &Store,
    object: &Object,
    request: &CacheRequest,
    is_filling: bool,
) -> StoredObject {
    store.apply_purges(object);
    StoredObject {
        head: object.head().clone(),
        version: object.version,
        length: object.length(),
        ranges_work: object.ranges_work(),
        invalidation: object.invalidation(),
        can_serve_request: request.is_served_by(object),
        has_wanted_bytes: is_filling || has_wanted_bytes(store, object, request),
        is_head_only: object.is_head_only,
        digested: object.digested_slices(),
    }
}

fn has_wanted_bytes(store: &Store, object: &Object, request: &CacheRequest) -> bool {
    let wanted = request
        .for_planner()
        .bounding_range(&object.head(), object.length());
    wanted.is_none_or(|wanted| {
        let position = store.stored_until(object, &wanted);
        position >= wanted.end
            || !matches!(
                object.slice_state(object.slicing.index(position)),
                SliceState::Absent
            )
    })
}

/// This node's cluster, as it bears on one request.
pub(super) struct KeyCluster<'a> {
    peers: &'a Peers,
    placement: Option<&'a dyn PlacementHooks>,
    request: &'a CacheRequest,
}

impl<'a> KeyCluster<'a> {
    /// `None` on a lone node.
    pub fn of(fetcher: &'a Fetcher, request: &'a CacheRequest) -> Option<Self> {
        Some(Self {
            peers: fetcher.peers.as_deref()?,
            placement: fetcher.placement.as_deref(),
            request,
        })
    }
}

impl Cluster for KeyCluster<'_> {
    fn has_peers(&self) -> bool {
        !self.peers.view().others.is_empty() && !self.request.origin.is_shield()
    }

    fn origin_delay(&self) -> OriginDelay {
        self.request.origin.delay(&self.request.key)
    }

    fn query_deadline(&self) -> Duration {
        self.peers.query_deadline(self.origin_delay())
    }

    fn round_trip(&self, peer: &NodeName) -> Option<Duration> {
        self.peers.links.round_trip(peer)
    }

    fn pool_sources(&self) -> Option<Sources> {
        self.peers.pool_sources(self.request)
    }

    fn floods(&self) -> bool {
        self.peers.settings.query == QueryMode::Flood
    }

    fn owners(&self, offset: u64) -> Vec<NodeName> {
        self.placement
            .map(|placement| placement.owners(&self.request.key, offset))
            .unwrap_or_default()
    }

    fn next_owned(&self, offset: u64) -> Option<u64> {
        self.placement?.next_owned(&self.request.key, offset)
    }
}
