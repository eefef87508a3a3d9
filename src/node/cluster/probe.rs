//! Pings the peers, to measure round trips, to learn which are alive, and to pick up purges that
//! the manager could not deliver.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use rand::seq::SliceRandom;
use tokio::time::{Instant, timeout};

use super::hops::HopMeter;
use super::membership::Membership;
use crate::fetch::ClusterView;
use crate::telemetry::Causes;
use crate::wire::{Member, Ping, Pong, route};

const INTERVAL: Duration = Duration::from_secs(1);
/// The timeout of a ping that may first need a connection and a challenge.
const FIRST_TIMEOUT: Duration = Duration::from_secs(2);
/// The most peers that one round pings. In a larger cluster, half of them are the nearest peers,
/// and half a random sample of the rest.
const MAX_PROBED: usize = 32;
const ROUNDS_PER_HOP_COUNT: u64 = 10;

impl Membership {
    pub async fn probe_peers(self: Arc<Self>, hops: Arc<HopMeter>) {
        for round in 0.. {
            let is_new_view = timeout(INTERVAL, self.view_changed.notified())
                .await
                .is_ok();
            let view = self.peers.view();
            let probe = async |member: &Member| {
                let is_new = self.peers.links.round_trip(&member.name).is_none();
                // The first ping's time includes a handshake.
                let pong = match self.ping(member).await {
                    Some(_) if is_new => self.ping(member).await,
                    pong => pong,
                }?;
                if is_new || round % ROUNDS_PER_HOP_COUNT == 0 {
                    hops.send(&self.peers, &member.peer_url).await;
                }
                Some(pong)
            };
            let pongs: Vec<_> = join_all(self.sample(&view).into_iter().map(probe))
                .await
                .into_iter()
                .flatten()
                .collect();
            let mut has_new_purges = false;
            for tail in pongs.iter().flat_map(|pong| &pong.missed) {
                has_new_purges |= self.purges.apply_cluster_tail(tail);
            }
            if has_new_purges {
                let _ = self.store.save_purges().await;
            }
            let is_alone = pongs.is_empty() && !view.others.is_empty();
            let is_behind = || {
                pongs
                    .iter()
                    .any(|pong| !self.purges.has_reached(pong.purges))
            };
            if is_alone || is_behind() {
                self.mark_unsynced_if_leaderless();
            }
            if is_new_view {
                self.send_heartbeats_now();
            }
        }
    }

    fn sample<'a>(&self, view: &'a ClusterView) -> Vec<&'a Member> {
        let mut members: Vec<_> = view.others.values().collect();
        if members.len() > MAX_PROBED {
            let is_neighbour =
                |member: &Member| view.table.next_hop(&member.name) == Some(&member.name);
            let distance = |member: &Member| {
                self.peers
                    .links
                    .round_trip(&member.name)
                    .unwrap_or(Duration::MAX)
            };
            members.sort_by_cached_key(|member| (!is_neighbour(member), distance(member)));
            members[MAX_PROBED / 2..].shuffle(&mut rand::rng());
            members.truncate(MAX_PROBED);
        }
        members
    }

    async fn ping(&self, member: &Member) -> Option<Pong> {
        let links = &self.peers.links;
        let timeout = links
            .round_trip(&member.name)
            .map_or(FIRST_TIMEOUT, |rtt| self.peer_timeout + 4 * rtt);
        let ping = Ping {
            purges: self.purges.cursor(),
        };
        let began = Instant::now();
        let result = self
            .peers
            .rpc
            .call::<Pong>(&member.peer_url, route::PING, &ping, timeout)
            .await;
        if let Err(cause) = &result {
            tracing::debug!("no pong from {}: {}", member.name, Causes(cause));
        }
        let pong = result.ok().filter(|pong| pong.instance == member.instance);
        links.pinged(&member.name, pong.is_some().then(|| began.elapsed()));
        pong
    }
}
