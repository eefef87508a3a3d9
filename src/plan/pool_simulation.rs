//! The planners of a pool on a simulated clock, with seeded delays, one-way links, dead nodes, wrong
//! summaries, views that disagree and requests with credentials.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use http::HeaderValue;
use http::header::COOKIE;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::error::PeerErrorKind;
use super::facts::Cluster;
use super::model::{ModelEvent, ModelMiss};
use super::step::{Action, HomeResult, PeerQuery, PeerRole, QueryScope};
use crate::config::Detour;
use crate::overlay::pool::{
    Forwarded, OriginPath, PoolPeer, Ranker, Savings, Sources, Surroundings,
};
use crate::overlay::{
    FillSource, Message, NodeName, OriginDelay, QueryId, QueryMode, QueryOutcome, Search,
    SearchAction,
};

const MS: Duration = Duration::from_millis(1);
const ORIGIN_MS: u64 = 80;
const PEER_TIMEOUT_MS: u64 = 600;

/// What one node believes.
struct View {
    name: NodeName,
    ranker: Ranker,
    peers: Vec<PoolPeer>,
    listing: Vec<usize>,
    key: u64,
    forwarded: Option<Forwarded>,
}

impl Cluster for View {
    fn has_peers(&self) -> bool {
        true
    }

    fn origin_delay(&self) -> OriginDelay {
        OriginDelay::default()
    }

    fn query_deadline(&self) -> Duration {
        80 * MS
    }

    fn round_trip(&self, name: &NodeName) -> Option<Duration> {
        Some(
            self.peers
                .iter()
                .find(|peer| peer.name == *name)?
                .round_trip,
        )
    }

    fn pool_sources(&self) -> Option<Sources> {
        let surroundings = Surroundings {
            name: &self.name,
            ranker: self.ranker,
            origin_delay: Some(80 * MS),
            detour: Detour::Share(0.25),
            savings: Savings::default(),
            peers: &self.peers,
        };
        Some(surroundings.sources(self.key, &self.listing, self.forwarded.as_ref()))
    }
}

struct Node {
    view: View,
    search: Search<()>,
    has_cookie: bool,
    miss: Option<ModelMiss>,
    source: FillSource,
    /// Who waits on this node's miss, and whether as its home.
    followers: Vec<(usize, bool)>,
    has_object: bool,
}

enum Event {
    Request,
    Fetch { from: usize, role: PeerRole },
    Planned(ModelEvent),
    Message { from: usize, message: Message<()> },
    Tick,
}

struct World {
    random: StdRng,
    nodes: Vec<Node>,
    cuts: BTreeSet<(usize, usize)>,
    events: BTreeMap<(u64, u64), (usize, Event)>,
    now_ms: u64,
    origin_requests: usize,
}

fn number(name: &NodeName) -> usize {
    name.as_str().parse().unwrap()
}

impl World {
    /// With `is_faulty`, the nodes are wrong about each other's distances, sizes and contents.
    fn new(seed: u64, size: usize, is_faulty: bool) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let key = random.random();
        let name = |number: usize| NodeName::from(&*number.to_string());
        let mut nodes = Vec::new();
        let mut cuts = BTreeSet::new();
        for own in 0..size {
            let mut peers = Vec::new();
            let mut listing = Vec::new();
            for other in (0..size).filter(|&other| other != own) {
                let mut faulty = |chance| is_faulty && random.random_bool(chance);
                if faulty(0.15) {
                    cuts.insert((own, other));
                }
                if faulty(0.3) {
                    listing.push(peers.len());
                }
                let round_trip = if faulty(0.5) { MS } else { 10 * MS };
                peers.push(PoolPeer {
                    name: name(other),
                    ranker: Ranker::new(&name(other), if faulty(0.3) { 100 } else { 1 }),
                    round_trip,
                    tree_round_trip: Some(round_trip),
                    origin: if faulty(0.2) {
                        OriginPath::Closed
                    } else {
                        OriginPath::Unknown
                    },
                });
            }
            nodes.push(Node {
                view: View {
                    name: name(own),
                    ranker: Ranker::new(&name(own), 1),
                    peers,
                    listing,
                    key,
                    forwarded: None,
                },
                search: Search::new(name(own)),
                has_cookie: random.random_bool(0.3),
                miss: None,
                source: FillSource::Undecided,
                followers: Vec::new(),
                has_object: false,
            });
        }
        Self {
            random,
            nodes,
            cuts,
            events: BTreeMap::new(),
            now_ms: 0,
            origin_requests: 0,
        }
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.now_ms)
    }

    fn schedule(&mut self, least_ms: u64, node: usize, event: Event) {
        let at = self.now_ms + least_ms + self.random.random_range(1..10);
        self.events
            .insert((at, self.random.random()), (node, event));
    }

    fn start(&mut self, node: usize, forwarded: Option<Forwarded>) {
        let state = &mut self.nodes[node];
        if state.has_object || state.miss.is_some() {
            return;
        }
        let mut miss = ModelMiss::default();
        if state.has_cookie && forwarded.is_none() {
            miss.headers.insert(COOKIE, HeaderValue::from_static("a=b"));
        }
        state.miss = Some(miss);
        state.view.forwarded = forwarded;
        self.plan(node, ModelEvent::Start);
    }

    fn plan(&mut self, node: usize, event: ModelEvent) {
        let now = self.now();
        let state = &mut self.nodes[node];
        let miss = state.miss.as_mut().unwrap();
        match miss.next(event, &state.view, now).action {
            Action::Query(query) => self.query(node, query),
            Action::FetchFromPeer(request) => {
                let is_home = matches!(request.role, PeerRole::Home { .. });
                assert!(
                    !is_home || !miss.headers.contains_key(COOKIE),
                    "a cookie went to a home"
                );
                state.source = FillSource::Peer;
                let refused: Vec<_> = state
                    .followers
                    .extract_if(.., |(_, as_home)| !*as_home)
                    .collect();
                for (follower, _) in refused {
                    self.refuse(node, follower, PeerErrorKind::Miss);
                }
                let peer = number(&request.peer);
                if self.cuts.contains(&(node, peer)) {
                    let failure = ModelEvent::PeerFailed(request.peer, PeerErrorKind::Failed);
                    self.schedule(PEER_TIMEOUT_MS, node, Event::Planned(failure));
                } else {
                    self.schedule(
                        0,
                        peer,
                        Event::Fetch {
                            from: node,
                            role: request.role,
                        },
                    );
                }
            }
            Action::FetchFromOrigin(_) => {
                state.source = FillSource::Origin;
                self.origin_requests += 1;
                self.schedule(ORIGIN_MS, node, Event::Planned(ModelEvent::OriginResponded));
            }
            Action::Store(_) => {
                state.has_object = true;
                for (follower, as_home) in std::mem::take(&mut state.followers) {
                    self.respond(follower, as_home);
                }
            }
            action => panic!("the planner chose to {action}"),
        }
    }

    fn query(&mut self, node: usize, query: PeerQuery) {
        self.nodes[node].source = FillSource::Undecided;
        // There is no tree here, so only leases are of use.
        if query.scope != QueryScope::Lease {
            let outcome = QueryOutcome::Origin {
                until: u64::MAX,
                timed_out: true,
            };
            return self.schedule(20, node, Event::Planned(ModelEvent::QueryEnded(outcome)));
        }
        self.schedule(query.timeout.as_millis() as u64, node, Event::Tick);
        let id = QueryId(self.random.random());
        let params = query.into_params(id, 1, (), QueryMode::Summaries, || unreachable!());
        let now = self.now();
        let actions = self.nodes[node].search.start_query(params, now);
        self.act(node, actions);
    }

    fn act(&mut self, node: usize, actions: Vec<SearchAction<()>>) {
        for action in actions {
            match action {
                SearchAction::Send { to, .. } if self.cuts.contains(&(node, number(&to))) => {}
                SearchAction::Send { to, message } => self.schedule(
                    0,
                    number(&to),
                    Event::Message {
                        from: node,
                        message,
                    },
                ),
                SearchAction::Finish { outcome, .. } => {
                    self.plan(node, ModelEvent::QueryEnded(outcome))
                }
            }
        }
    }

    fn respond(&mut self, to: usize, as_home: bool) {
        let response = ModelEvent::PeerResponded(as_home.then_some(HomeResult::Hit));
        self.schedule(0, to, Event::Planned(response));
    }

    fn refuse(&mut self, node: usize, to: usize, kind: PeerErrorKind) {
        let failure = ModelEvent::PeerFailed(self.nodes[node].view.name.clone(), kind);
        self.schedule(0, to, Event::Planned(failure));
    }

    /// As on the server, but with no timeout on a peer that is alive: a circle of waits would never end.
    fn handle_fetch(&mut self, node: usize, from: usize, role: PeerRole) {
        let rank = |node: usize| self.nodes[node].view.ranker.rank(self.nodes[node].view.key);
        let outranks = rank(node) > rank(from);
        let state = &mut self.nodes[node];
        match role {
            PeerRole::Home { .. } if !outranks => {
                self.refuse(node, from, PeerErrorKind::Declined(None))
            }
            _ if state.has_object => self.respond(from, role != PeerRole::Holder),
            PeerRole::Home { forwarded, .. } => {
                state.followers.push((from, true));
                self.start(node, Some(forwarded));
            }
            _ if state.miss.is_some() && state.source != FillSource::Peer => {
                state.followers.push((from, false))
            }
            _ => self.refuse(node, from, PeerErrorKind::Miss),
        }
    }

    /// Has a viewer ask at every node, and runs until all is quiet.
    fn run(&mut self) {
        for node in 0..self.nodes.len() {
            self.schedule(0, node, Event::Request);
        }
        while let Some(((at, _), (node, event))) = self.events.pop_first() {
            self.now_ms = at;
            let now = self.now();
            match event {
                Event::Request => self.start(node, None),
                Event::Fetch { from, role } => self.handle_fetch(node, from, role),
                Event::Planned(event) => self.plan(node, event),
                Event::Message { from, message } => {
                    let from = self.nodes[from].view.name.clone();
                    let actions = self.nodes[node].search.receive(from, message, false, now);
                    self.act(node, actions);
                }
                Event::Tick => {
                    let actions = self.nodes[node].search.tick(now);
                    self.act(node, actions);
                }
            }
        }
    }
}

#[test]
fn under_any_faults_no_miss_waits_on_itself_and_no_cookie_goes_to_a_home() {
    for seed in 0..1000 {
        let mut world = World::new(seed, 2 + seed as usize % 9, true);
        world.run();
        assert!(
            world.nodes.iter().all(|node| node.has_object),
            "seed {seed}"
        );
        assert!(world.now_ms < 10 * PEER_TIMEOUT_MS, "seed {seed}");
    }
}

#[test]
fn a_premiere_costs_one_copy_with_or_without_cookies() {
    for seed in 0..300 {
        let mut world = World::new(seed, 9, false);
        world.run();
        assert!(
            world.nodes.iter().all(|node| node.has_object),
            "seed {seed}"
        );
        assert_eq!(world.origin_requests, 1, "seed {seed}");
    }
}
