//! Pings the peers, to measure round trips, to learn which are alive, and to pick up purges that
//! the manager could not deliver.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::SliceRandom;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::heartbeat::StatusSource;
use super::hops::HopMeter;
use super::membership::Membership;
use crate::fetch::ClusterView;
use crate::overlay::pool::MAX_SUMMARISED_PEERS;
use crate::telemetry::Causes;
use crate::wire::{Member, Ping, Pong, route};

const INTERVAL: Duration = Duration::from_secs(1);
/// The pings of one round are spread over this time.
const SPREAD: Duration = Duration::from_millis(250);
/// The timeout of a ping that may first need a connection and a challenge.
const FIRST_TIMEOUT: Duration = Duration::from_secs(2);
/// The most peers that one round pings. In a larger cluster, half of them are the nearest peers,
/// and half a random sample of the rest.
const MAX_PROBED: usize = 32;
const ROUNDS_PER_HOP_COUNT: u64 = 10;

/// One round's ping of one peer.
struct Probe {
    member: Member,
    /// The peer has not been measured, or lost its last ping.
    is_new: bool,
    is_new_view: bool,
    /// This node follows the peer's summary.
    is_summarised: bool,
    /// Present if the hops are to be counted too.
    hops: Option<Arc<HopMeter>>,
}

impl Membership {
    /// Each ping is a task of its own, so that a peer which drops them delays none of the others.
    pub async fn probe_peers(self: Arc<Self>, hops: Arc<HopMeter>, node: Arc<dyn StatusSource>) {
        let mut probes = BTreeMap::<u64, JoinHandle<()>>::new();
        for round in 0_u64.. {
            let is_new_view = timeout(INTERVAL, self.view_changed.notified())
                .await
                .is_ok();
            probes.retain(|_, probe| !probe.is_finished());
            let view = self.peers.view();
            let summarised = self.peers.summarised(node.reach());
            for member in self.sample(&view) {
                let is_new = self.peers.links.round_trip(&member.name).is_none();
                let probe = Probe {
                    member: member.clone(),
                    is_new,
                    is_new_view,
                    is_summarised: summarised.contains(&member.name),
                    hops: (is_new || round % ROUNDS_PER_HOP_COUNT == 0).then(|| hops.clone()),
                };
                probes
                    .entry(member.instance)
                    .or_insert_with(|| tokio::spawn(self.clone().probe(probe)));
            }
            if is_new_view {
                self.send_heartbeats_now();
            }
            self.check_contact();
        }
    }

    async fn probe(self: Arc<Self>, probe: Probe) {
        let member = &probe.member;
        // Pings that are sent together wait for each other, which would count as distance.
        if !probe.is_new {
            sleep(SPREAD.mul_f64(rand::random())).await;
        }
        // The first ping's time includes a handshake.
        let pong = match self.ping(member).await {
            Some(pong) if probe.is_new => {
                self.handle_pong(&probe, pong).await;
                self.ping(member).await
            }
            pong => pong,
        };
        let Some(pong) = pong else { return };
        self.handle_pong(&probe, pong).await;
        if let Some(hops) = &probe.hops {
            hops.send(&self.peers, &member.peer_url).await;
        }
        if probe.is_new && probe.is_new_view {
            self.send_heartbeats_now();
        }
    }

    async fn handle_pong(&self, probe: &Probe, pong: Pong) {
        let name = &probe.member.name;
        if let Some(status) = pong.pool {
            // The distance of a new peer was not known when the round began.
            let is_few = self.peers.view().others.len() <= MAX_SUMMARISED_PEERS;
            self.peers.handle_pool_status(
                name,
                status,
                probe.is_summarised || (probe.is_new && is_few),
            );
        }
        if let Some(tail) = &pong.missed {
            self.apply_purges(tail).await;
        }
        let is_ahead = !self.purges.has_reached(pong.purges);
        self.contact.lock().peer_responded(
            name,
            pong.is_leaderless,
            is_ahead,
            self.started.elapsed(),
        );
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
