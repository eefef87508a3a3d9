//! The `pool` placement on a live node: the choices for a miss, and the exchange of summaries.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::pool_state::Pool;
use super::state::Peers;
use crate::fetch::request::CacheRequest;
use crate::overlay::pool::{
    KeyFeed, KeysPosition, KeysUpdate, MAX_SUMMARISED_PEERS, OriginPath, PeerKeys, PoolPeer,
    Sources, Surroundings,
};
use crate::overlay::{NodeName, SUMMARY_LIFETIME};
use crate::store::Store;
use crate::support::spawn;
use crate::wire::{PoolStatus, route};

const KEYS_TIMEOUT: Duration = Duration::from_secs(10);
const REBUILD_CHECK_INTERVAL: Duration = Duration::from_secs(1);

impl Peers {
    /// The choices for a request's miss. `None` if this node must search the tree instead, as it
    /// must while a member that could answer in time does so: the two ways do not see each other's
    /// fetches, and would each take a copy from the origin.
    pub(in crate::fetch) fn pool_sources(&self, request: &CacheRequest) -> Option<Sources> {
        let pool = self.pool.as_ref()?;
        let view = self.view();
        let round_trips = self.links.usable();
        if view.has_tree_search() {
            let deadline = self.query_deadline(request.origin.delay(&request.key));
            let is_near = |name| match round_trips.get(name) {
                Some(round_trip) => round_trip.is_some_and(|round_trip| round_trip < deadline),
                None => true,
            };
            let mut searching = view
                .others
                .keys()
                .filter(|name| !view.rankers.contains_key(*name));
            if !view.rankers.contains_key(&self.name) || searching.any(is_near) {
                return None;
            }
        }
        let key = request.key.fingerprint();
        let mut peers = Vec::new();
        let mut listing = Vec::new();
        for (name, known) in pool.known.lock().iter() {
            let (Some(&Some(round_trip)), Some(&ranker)) =
                (round_trips.get(name), view.rankers.get(name))
            else {
                continue;
            };
            if known.keys.lists(key) {
                listing.push(peers.len());
            }
            let PoolStatus {
                is_busy, origins, ..
            } = &known.status;
            let origin = match origins.iter().find(|(id, _)| *id == request.origin.id) {
                _ if *is_busy => OriginPath::Closed,
                Some(&(_, path)) => path,
                None => OriginPath::Unknown,
            };
            let tree_rtt_ms = view.tree_rtt_ms.get(name);
            peers.push(PoolPeer {
                name: name.clone(),
                ranker,
                round_trip,
                tree_round_trip: tree_rtt_ms
                    .and_then(|ms| Duration::try_from_secs_f64(ms / 1e3).ok()),
                origin,
            });
        }
        let surroundings = Surroundings {
            name: &self.name,
            ranker: pool.ranker,
            origin_delay: request.origin.least_delay(),
            detour: pool.detour,
            savings: *pool.savings.lock(),
            peers: &peers,
        };
        Some(surroundings.sources(key, &listing, request.forwarded.as_ref()))
    }

    /// The peers whose summaries are worth following: the nearest of those within `reach`.
    pub fn summarised(&self, reach: Duration) -> Vec<NodeName> {
        let mut near: Vec<_> = self.links.measurements().into_iter().collect();
        near.retain(|(_, link)| link.rtt_ms < reach.as_secs_f64() * 1e3);
        near.sort_by(|(_, a), (_, b)| a.rtt_ms.total_cmp(&b.rtt_ms));
        near.into_iter()
            .take(MAX_SUMMARISED_PEERS)
            .map(|(name, _)| name)
            .collect()
    }

    /// Takes what a peer has said in response to a ping. If its summary `is_followed` and has changed,
    /// fetches the change.
    pub fn handle_pool_status(
        self: &Arc<Self>,
        name: &NodeName,
        status: PoolStatus,
        is_followed: bool,
    ) {
        let Some(pool) = &self.pool else { return };
        let mut known = pool.known.lock();
        let peer = known.entry(name.clone()).or_default();
        peer.status = status;
        if peer.is_fetching_keys {
            return;
        }
        if !is_followed {
            peer.keys = PeerKeys::default();
        } else if peer.keys.position != peer.status.keys {
            peer.is_fetching_keys = true;
            spawn(self.clone().fetch_keys(name.clone(), peer.keys.position));
        }
    }

    async fn fetch_keys(self: Arc<Self>, name: NodeName, position: KeysPosition) {
        let update = self
            .call::<KeysUpdate>(&name, route::KEYS, &position, KEYS_TIMEOUT)
            .await;
        if let Some(pool) = &self.pool
            && let Some(peer) = pool.known.lock().get_mut(&name)
        {
            peer.is_fetching_keys = false;
            // The peer may have restarted meanwhile.
            if let Some(update) = update.filter(|_| peer.keys.position == position) {
                peer.keys.apply(update);
            }
        }
    }

    /// Rebuilds this node's summary whenever enough of the cache has turned over, and when it has keys
    /// that were never announced, as from a disk. Returns at once under another placement.
    pub async fn maintain_key_feed(self: Arc<Self>, store: Arc<Store>) {
        let Some(Pool { feed, .. }) = &self.pool else {
            return;
        };
        let mut scanned: Option<Instant> = None;
        loop {
            let is_due = feed.lock().is_rebuild_due();
            if is_due || scanned.is_none_or(|scanned| scanned.elapsed() > SUMMARY_LIFETIME) {
                let since = feed.lock().position();
                let listed = feed.lock().summary();
                let store = store.clone();
                let scan = tokio::task::spawn_blocking(move || {
                    let keys = store.fingerprints();
                    let is_needed = is_due || !keys.iter().all(|&key| listed.may_contain(key));
                    is_needed.then(|| (KeyFeed::summarise(keys.iter().copied()), keys.len()))
                });
                if let Ok(Some((summary, count))) = scan.await {
                    feed.lock().replace(summary, count, since);
                }
                scanned = Some(Instant::now());
            }
            sleep(REBUILD_CHECK_INTERVAL).await;
        }
    }
}
