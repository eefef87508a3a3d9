//! Nodes that serve viewers and each other. A node's cache, search and estimate of the origin are
//! the server's; what stands in for its fills is here. An object is one slice, and a node has it from
//! its first byte.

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
    Epoch, FillSource, MAX_HOLDERS, Message, NodeName, OriginDelay, QueryId, QueryMode,
    QueryOutcome, QueryParams, QueryTarget, Search, SearchAction, Summary, can_coordinate,
    coordinator_among,
};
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

struct Fill {
    request: Request,
    fill_source: FillSource,
    /// When the query's time is up, or when the origin was asked.
    mark: Duration,
    excluded: Vec<NodeName>,
    viewers: Vec<Duration>,
    followers: Vec<usize>,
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
                    let name = self.topology.names[holder].clone();
                    self.nodes[site]
                        .fills
                        .get_mut(&id)
                        .into_iter()
                        .for_each(|fill| fill.excluded.push(name.clone()));
                    self.seek(site, id);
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
        let (
            now,
            Node {
                cache,
                held,
                fills,
                origin,
                ..
            },
        ) = (self.events.now, &mut self.nodes[site]);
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
            let (mark, (excluded, viewers, followers)) = (
                now + origin.deadline(&self.rules.deadline),
                Default::default(),
            );
            vacancy.insert(Fill {
                request,
                fill_source: FillSource::Undecided,
                mark,
                excluded,
                viewers,
                followers,
            });
            self.counts.fills += 1;
            self.seek(site, request.id);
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

    /// Chooses a source for a fill, or asks the cluster for one.
    fn seek(&mut self, site: usize, id: EntryId) {
        let fill = &self.nodes[site].fills[&id];
        let wait = fill
            .mark
            .checked_sub(self.now())
            .filter(|_| fill.excluded.len() < MAX_HOLDERS && self.began.is_some());
        let holder = match (self.rules.upstream, wait) {
            (Upstream::Search(spread), Some(wait)) => return self.ask(site, id, spread, wait),
            (Upstream::Search(_) | Upstream::Origin, _) => site,
            (Upstream::Owner, _) => self.owner(id),
            (Upstream::Shield, _) => self.rules.origin,
        };
        self.fetch(site, id, Some(holder).filter(|&holder| holder != site));
    }

    fn ask(&mut self, site: usize, id: EntryId, spread: QueryMode, wait: Duration) {
        let (now, names, node) = (self.now(), &self.topology.names, &mut self.nodes[site]);
        let deadline = node.origin.deadline(&self.rules.deadline);
        let is_near =
            |&other: &usize| can_coordinate(2 * self.topology.delay(site, other), deadline);
        let near = (0..names.len())
            .filter(|_| !self.rules.as_published)
            .filter(is_near)
            .map(|other| &names[other]);
        let coordinator = coordinator_among(near, id.0)
            .unwrap_or(&names[site])
            .clone();
        let Some(fill) = node.fills.get_mut(&id) else {
            return;
        };
        fill.fill_source = FillSource::Undecided;
        let subject = QueryTarget {
            key: id.0,
            span: 0..fill.request.size,
            within_ms: None,
            excluded: fill.excluded.clone(),
        };
        self.last_query += 1;
        let question = QueryParams {
            id: QueryId(self.last_query),
            target: subject,
            request: (),
            mode: Some(spread),
            coordinator,
            timeout: wait,
        };
        self.queries.insert(question.id, id);
        self.counts.deadline = self.counts.deadline.max(wait);
        self.events.add(wait, (site, Event::Deadline));
        let actions = node.search.start_query(question, now);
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
                    self.queries
                        .remove(&id)
                        .into_iter()
                        .for_each(|id| self.fetch(site, id, self.holder(site, id, &outcome)));
                }
            }
        }
    }

    fn holder(&self, site: usize, id: EntryId, outcome: &QueryOutcome) -> Option<usize> {
        match outcome {
            QueryOutcome::Offered(name) => Some(self.overlay.site(name)),
            QueryOutcome::Redirected(redirect) => {
                let (node, holder) = (&self.nodes[site], self.overlay.site(&redirect.node));
                let (left, deadline) = (
                    node.fills[&id].mark.saturating_sub(self.now()),
                    node.origin.deadline(&self.rules.deadline),
                );
                redirect
                    .is_worth_following(
                        2 * self.topology.delay(site, holder),
                        left,
                        deadline,
                        node.origin,
                    )
                    .then_some(holder)
            }
            QueryOutcome::Origin { .. } => None,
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
                    .takes_the_tree(Some(direct_ms), self.overlay.rtt_ms(asker, holder))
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

    /// Asks a holder for a fill's object, or else the origin.
    fn fetch(&mut self, site: usize, id: EntryId, holder: Option<usize>) {
        let (way, delay) = self.way(holder.unwrap_or(self.rules.origin), site, holder.is_none());
        let Some(fill) = self.nodes[site].fills.get_mut(&id) else {
            return;
        };
        let request = fill.request;
        let Some(holder) = holder else {
            (fill.fill_source, fill.mark) = (FillSource::Origin, self.events.now);
            self.counts.origin_requests += 1;
            self.counts.origin_bytes += request.size;
            return self.dispatch(request, &way, true, delay + self.rules.origin_delay);
        };
        fill.fill_source = FillSource::Peer;
        std::mem::take(&mut fill.followers)
            .into_iter()
            .for_each(|follower| self.refuse(site, follower, id));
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
                Some(fill) if fill.fill_source != FillSource::Peer => Some(fill),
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
        let Some(Fill {
            fill_source,
            mark,
            viewers,
            followers,
            ..
        }) = self.nodes[site].fills.remove(&request.id)
        else {
            return;
        };
        if fill_source == FillSource::Origin {
            self.nodes[site].origin.add(now - mark);
        }
        if self.rules.upstream != Upstream::Owner || fill_source == FillSource::Origin {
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
