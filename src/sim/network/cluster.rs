//! Simulated nodes that serve viewers and each other. A node's cache, search, planner and estimate of
//! the origin are the server's own. An object is one slice, and a node has it from its first byte.

use std::collections::hash_map::Entry;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::events::EventQueue;
use super::gossip::Gossip;
use super::links::Links;
use super::report::{Counts, Report};
use super::scheme::{Rules, Upstream};
use super::topology::{Hop, Topology};
use super::tree::Overlay;
use crate::eviction::{EntryId, Provenance};
use crate::overlay::{
    Epoch, FillSource, Message, NodeName, OriginDelay, QueryId, QueryMode, QueryParams, Search,
    SearchAction, Summary, can_coordinate, coordinator_among,
};
use crate::plan::{self, Action, ModelEvent, ModelMiss, PeerQuery};
use crate::sim::Request;
use crate::sim::cache::Cache;

pub struct Cluster<'a> {
    pub(super) topology: &'a Topology,
    pub(super) overlay: &'a Overlay,
    rules: Rules,
    pub(super) nodes: Vec<Node>,
    pub(super) events: EventQueue<(usize, Event)>,
    links: Links,
    pub(super) counts: Counts,
    /// When the measurement began, while it lasts. Before it, nodes do not search.
    pub(super) began: Option<Duration>,
    queries: HashMap<QueryId, EntryId>,
    last_query: u64,
    owners: HashMap<EntryId, usize>,
}

pub(super) struct Node {
    cache: Cache,
    pub held: HashSet<EntryId>,
    fills: HashMap<EntryId, Fill>,
    pub search: Search<()>,
    pub gossip: Gossip,
    origin: OriginDelay,
}

/// One node's miss of one object.
struct Fill {
    request: Request,
    miss: ModelMiss,
    source: FillSource,
    /// When the origin was asked.
    origin_asked: Duration,
    /// When each waiting viewer arrived.
    viewers: Vec<Duration>,
    /// The nodes that are waiting for this node's copy.
    followers: Vec<usize>,
}

/// What the planner of the node at `site` sees of the cluster.
struct SiteView<'a> {
    topology: &'a Topology,
    overlay: &'a Overlay,
    site: usize,
    is_searching: bool,
    origin: OriginDelay,
    deadline: Duration,
}

impl plan::Cluster for SiteView<'_> {
    fn has_peers(&self) -> bool {
        self.is_searching
    }

    fn origin_delay(&self) -> OriginDelay {
        self.origin
    }

    fn query_deadline(&self) -> Duration {
        self.deadline
    }

    fn round_trip(&self, peer: &NodeName) -> Option<Duration> {
        Some(2 * self.topology.delay(self.site, self.overlay.site(peer)))
    }
}

/// What befalls one node.
pub(super) enum Event {
    Message {
        from: usize,
        message: Message<()>,
    },
    Deadline,
    Fetch {
        asker: usize,
        request: Request,
    },
    Refusal {
        holder: usize,
        id: EntryId,
    },
    /// A first byte has reached the next of the links that remain.
    Data {
        request: Request,
        ahead: Vec<Hop>,
    },
    Share,
    Summary {
        from: usize,
        epoch: Epoch,
        summary: Summary,
    },
}

impl<'a> Cluster<'a> {
    pub fn new(topology: &'a Topology, overlay: &'a Overlay, rules: Rules) -> Self {
        let node = |(name, table): (&NodeName, _)| {
            let (mut search, (held, fills, gossip, origin)) =
                (Search::new(name.clone()), Default::default());
            search.install_table(Epoch(1), table);
            Node {
                cache: Cache::new(rules.policy, rules.capacity, rules.lifetime),
                held,
                fills,
                search,
                gossip,
                origin,
            }
        };
        let nodes = topology
            .names
            .iter()
            .zip(&overlay.tables)
            .map(node)
            .collect();
        let (events, links) = (
            EventQueue::new(),
            Links::new(topology.links(), rules.bits_a_second, rules.window),
        );
        let (counts, began, queries, last_query, owners) = Default::default();
        Self {
            topology,
            overlay,
            rules,
            nodes,
            events,
            links,
            counts,
            began,
            queries,
            last_query,
            owners,
        }
    }

    pub fn now(&self) -> Duration {
        self.events.now
    }

    pub fn store(&mut self, site: usize, request: &Request) {
        let Node {
            cache,
            held,
            search,
            gossip,
            ..
        } = &mut self.nodes[site];
        let is_stored = cache.store(request, |id| {
            held.remove(&id);
        });
        if is_stored {
            held.insert(request.id);
            gossip.has_news |= search.summaries.announce(request.id.0);
        }
    }

    /// Ends the warm-up, and begins to measure.
    pub fn begin(&mut self) {
        self.run_until(Duration::MAX);
        self.links = Links::new(
            self.topology.links(),
            self.rules.bits_a_second,
            self.rules.window,
        );
        (self.counts, self.began) = (Counts::default(), Some(self.now()));
        if self.rules.upstream == Upstream::Search(QueryMode::Summaries) {
            self.begin_gossip();
        }
    }

    pub fn finish(mut self) -> Report {
        let duration = self.now() - self.began.take().unwrap_or_default();
        self.run_until(Duration::MAX);
        self.counts.report(duration, self.links.peak_use())
    }

    /// A viewer beside a node asks it for an object, no earlier than the last did.
    pub fn view(&mut self, site: usize, request: Request) {
        self.run_until(request.time);
        self.events.now = request.time;
        self.counts.bytes += request.size;
        if let Some(fill) = self.look_up(site, request) {
            fill.viewers.push(request.time);
        } else {
            self.counts.local_hits += 1;
            self.counts.first_bytes_ms.push(0.0);
        }
    }

    fn run_until(&mut self, limit: Duration) {
        while let Some((site, event)) = self.events.next_until(limit) {
            match event {
                Event::Message { from, message } => self.receive(site, from, message),
                Event::Deadline => self.tick(site),
                Event::Fetch { asker, request } => self.supply(site, asker, request),
                Event::Refusal { holder, id } => {
                    self.plan(
                        site,
                        id,
                        ModelEvent::PeerMissed(self.topology.names[holder].clone()),
                    );
                }
                Event::Data { request, ahead } => self.carry(site, request, ahead),
                Event::Share => self.share(site),
                Event::Summary {
                    from,
                    epoch,
                    summary,
                } => self.handle_summary(site, from, epoch, summary),
            }
        }
    }

    /// Counts a reference. On a miss, gives the fill that will bring the object.
    fn look_up(&mut self, site: usize, request: Request) -> Option<&mut Fill> {
        let now = self.now();
        let Node {
            cache, held, fills, ..
        } = &mut self.nodes[site];
        let is_hit = cache.look_up(
            &Request {
                time: now,
                ..request
            },
            |id| {
                held.remove(&id);
            },
        );
        if is_hit {
            return None;
        }
        if let Entry::Vacant(vacancy) = fills.entry(request.id) {
            vacancy.insert(Fill {
                request,
                miss: ModelMiss::default(),
                source: FillSource::Undecided,
                origin_asked: now,
                viewers: Vec::new(),
                followers: Vec::new(),
            });
            self.counts.fills += 1;
            self.plan(site, request.id, ModelEvent::Start);
        }
        self.nodes[site].fills.get_mut(&request.id)
    }

    fn owner(&mut self, id: EntryId) -> usize {
        let choose = || {
            coordinator_among(self.topology.names.iter(), id.0)
                .map_or(0, |name| self.overlay.site(name))
        };
        *self.owners.entry(id).or_insert_with(choose)
    }

    /// Gives an event to the planner of a fill, and carries out its action.
    fn plan(&mut self, site: usize, id: EntryId, event: ModelEvent) {
        let node = &mut self.nodes[site];
        let view = SiteView {
            topology: self.topology,
            overlay: self.overlay,
            site,
            is_searching: matches!(self.rules.upstream, Upstream::Search(_))
                && self.began.is_some(),
            origin: node.origin,
            deadline: node.origin.deadline(&self.rules.deadline),
        };
        let Some(fill) = node.fills.get_mut(&id) else {
            return;
        };
        match (
            fill.miss.next(event, &view, self.events.now),
            self.rules.upstream,
        ) {
            (Action::Query(query), Upstream::Search(mode)) => self.query(site, id, &query, mode),
            (Action::FetchFromPeer(request), _) => {
                self.fetch(site, id, self.overlay.site(&request.peer))
            }
            // In the schemes that spancast is compared with, another node stands in for the origin.
            (Action::FetchFromOrigin(_), Upstream::Owner) => {
                let owner = self.owner(id);
                self.fetch(site, id, owner);
            }
            (Action::FetchFromOrigin(_), Upstream::Shield) => {
                self.fetch(site, id, self.rules.origin)
            }
            (Action::FetchFromOrigin(_), _) => self.fetch_from_origin(site, id),
            (Action::Store(_), _) => {}
            (action, _) => unreachable!(
                "the planner chose to {action} for an object that is never sent wrongly"
            ),
        }
    }

    fn query(&mut self, site: usize, id: EntryId, query: &PeerQuery, mode: QueryMode) {
        let names = &self.topology.names;
        let mut coordinator = &names[site];
        if !self.rules.as_published {
            let is_near = |&other: &usize| {
                can_coordinate(2 * self.topology.delay(site, other), query.deadline)
            };
            let near = (0..names.len()).filter(is_near).map(|other| &names[other]);
            coordinator = coordinator_among(near, id.0).unwrap_or(coordinator);
        }
        let node = &mut self.nodes[site];
        if let Some(fill) = node.fills.get_mut(&id) {
            fill.source = FillSource::Undecided;
        }
        self.last_query += 1;
        let params = QueryParams {
            id: QueryId(self.last_query),
            target: query.target(id.0),
            request: (),
            mode: Some(mode),
            coordinator: coordinator.clone(),
            timeout: query.timeout,
        };
        self.queries.insert(params.id, id);
        self.counts.deadline = self.counts.deadline.max(query.timeout);
        self.events.add(query.timeout, (site, Event::Deadline));
        let actions = node.search.start_query(params, self.events.now);
        self.act(site, actions);
    }

    fn tick(&mut self, site: usize) {
        let actions = self.nodes[site].search.tick(self.events.now);
        self.act(site, actions);
    }

    fn receive(&mut self, site: usize, from: usize, message: Message<()>) {
        self.tick(site);
        let node = &mut self.nodes[site];
        let holds = matches!(&message, Message::Query(query) if node.held.contains(&EntryId(query.target.key)));
        let actions = node.search.receive(
            self.topology.names[from].clone(),
            message,
            holds,
            self.events.now,
        );
        self.act(site, actions);
    }

    fn act(&mut self, site: usize, actions: Vec<SearchAction<()>>) {
        for action in actions {
            match action {
                SearchAction::Send { to, message } => {
                    let to = self.overlay.site(&to);
                    self.counts.messages += 1;
                    self.events.add(
                        self.topology.delay(site, to),
                        (
                            to,
                            Event::Message {
                                from: site,
                                message,
                            },
                        ),
                    );
                }
                SearchAction::Finish { id, outcome } => {
                    if let Some(id) = self.queries.remove(&id) {
                        self.plan(site, id, ModelEvent::QueryEnded(outcome));
                    }
                }
            }
        }
    }

    /// The sites that data passes on its way from a holder, and the delay one way.
    fn way(&self, holder: usize, asker: usize, is_origin: bool) -> (Vec<usize>, Duration) {
        let by_tree = match self.rules.upstream {
            _ if self.rules.as_published => true,
            Upstream::Search(_) if !is_origin => {
                let direct_ms = self.topology.rtt_ms(asker, holder);
                self.rules
                    .relay
                    .uses_tree(Some(direct_ms), self.overlay.rtt_ms(asker, holder))
            }
            _ => false,
        };
        let way = if by_tree {
            self.overlay.way(holder, asker)
        } else {
            vec![holder, asker]
        };
        let delay = way
            .windows(2)
            .map(|pair| self.topology.delay(pair[0], pair[1]))
            .sum();
        (way, delay)
    }

    fn fetch_from_origin(&mut self, site: usize, id: EntryId) {
        let (way, delay) = self.way(self.rules.origin, site, true);
        let Some(fill) = self.nodes[site].fills.get_mut(&id) else {
            return;
        };
        let request = fill.request;
        fill.source = FillSource::Origin;
        fill.origin_asked = self.events.now;
        self.counts.origin_requests += 1;
        self.counts.origin_bytes += request.size;
        self.dispatch(request, &way, true, delay + self.rules.origin_delay);
    }

    /// Asks `holder` for a fill's object. A node that is its own owner or shield asks the origin.
    fn fetch(&mut self, site: usize, id: EntryId, holder: usize) {
        if holder == site {
            return self.fetch_from_origin(site, id);
        }
        let (_, delay) = self.way(holder, site, false);
        let Some(fill) = self.nodes[site].fills.get_mut(&id) else {
            return;
        };
        let request = fill.request;
        fill.source = FillSource::Peer;
        for follower in std::mem::take(&mut fill.followers) {
            self.refuse(site, follower, id);
        }
        self.events.add(
            delay,
            (
                holder,
                Event::Fetch {
                    asker: site,
                    request,
                },
            ),
        );
    }

    fn refuse(&mut self, holder: usize, asker: usize, id: EntryId) {
        self.events.add(
            self.way(holder, asker, false).1,
            (asker, Event::Refusal { holder, id }),
        );
    }

    /// On the server, a peer's fetch is no reference and starts no fill. To an owner or a shield, it is a request.
    fn supply(&mut self, site: usize, asker: usize, request: Request) {
        let fill = match self.rules.upstream {
            Upstream::Search(_) if self.nodes[site].held.contains(&request.id) => None,
            Upstream::Search(_) => match self.nodes[site].fills.get_mut(&request.id) {
                Some(fill) if fill.source != FillSource::Peer => Some(fill),
                _ => return self.refuse(site, asker, request.id),
            },
            _ => self.look_up(site, request),
        };
        match fill {
            Some(fill) => fill.followers.push(asker),
            None => self.dispatch(
                request,
                &self.way(site, asker, false).0,
                false,
                Duration::ZERO,
            ),
        }
    }

    fn dispatch(&mut self, request: Request, way: &[usize], from_origin: bool, wait: Duration) {
        let hops = way
            .windows(2)
            .map(|pair| {
                self.topology
                    .measurement(pair[0], pair[1])
                    .hops
                    .unwrap_or(1)
            })
            .sum::<u32>();
        let provenance = Provenance {
            hops: hops + u32::from(from_origin),
            ..request.provenance
        };
        self.counts.hops += u64::from(provenance.hops);
        let data = Event::Data {
            request: Request {
                provenance,
                ..request
            },
            ahead: self.topology.crossings(way, from_origin),
        };
        self.events.add(wait, (way[way.len() - 1], data));
    }

    fn carry(&mut self, site: usize, request: Request, mut ahead: Vec<Hop>) {
        if ahead.is_empty() {
            return self.arrive(site, request);
        }
        let mut wait = Duration::ZERO;
        while let Some((link, delay)) = ahead.pop() {
            let queued = self.links.send(link, request.size, self.events.now);
            wait += delay;
            // The next link's queue is whatever it is when the first byte gets there.
            if !self.rules.as_published {
                wait += queued;
                break;
            }
        }
        self.events
            .add(wait, (site, Event::Data { request, ahead }));
    }

    fn arrive(&mut self, site: usize, request: Request) {
        let now = self.now();
        let is_searching = matches!(self.rules.upstream, Upstream::Search(_));
        let event = match self.nodes[site].fills.get(&request.id) {
            Some(fill) if is_searching && fill.source == FillSource::Peer => {
                ModelEvent::PeerResponded
            }
            _ => ModelEvent::OriginResponded,
        };
        self.plan(site, request.id, event);
        let Some(Fill {
            source,
            origin_asked,
            viewers,
            followers,
            ..
        }) = self.nodes[site].fills.remove(&request.id)
        else {
            return;
        };
        if source == FillSource::Origin {
            self.nodes[site].origin.add(now - origin_asked);
        }
        if self.rules.upstream != Upstream::Owner || source == FillSource::Origin {
            self.store(site, &request);
        }
        self.counts.first_bytes_ms.extend(
            viewers
                .iter()
                .map(|&since| (now - since).as_secs_f32() * 1e3),
        );
        for follower in followers {
            self.dispatch(
                request,
                &self.way(site, follower, false).0,
                false,
                Duration::ZERO,
            );
        }
    }
}
