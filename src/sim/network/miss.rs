//! Drives the server's miss planner for simulated nodes. The planner decides each step of a miss;
//! this file carries the steps out, as queries and fetches, and gives it their results.

use std::collections::hash_map::Entry;
use std::time::Duration;

use super::cluster::Cluster;
use super::node::{Event, Fill};
use super::scheme::Upstream;
use super::topology::Topology;
use super::tree::Overlay;
use crate::eviction::EntryId;
use crate::overlay::{
    FillSource, Message, NodeName, OriginDelay, QueryId, QueryMode, QueryParams, SearchAction,
    can_coordinate, coordinator_among,
};
use crate::plan::{self, Action, ModelEvent, ModelMiss, PeerQuery};
use crate::sim::Request;

/// The cluster as the planner of the node at `site` sees it.
struct SiteView<'a> {
    topology: &'a Topology,
    overlay: &'a Overlay,
    site: usize,
    is_searching: bool,
    origin_delay: OriginDelay,
    deadline: Duration,
}

impl plan::Cluster for SiteView<'_> {
    fn has_peers(&self) -> bool {
        self.is_searching
    }

    fn origin_delay(&self) -> OriginDelay {
        self.origin_delay
    }

    fn query_deadline(&self) -> Duration {
        self.deadline
    }

    fn round_trip(&self, peer: &NodeName) -> Option<Duration> {
        Some(2 * self.topology.delay(self.site, self.overlay.site(peer)))
    }
}

impl Cluster<'_> {
    /// Counts a reference to an object. On a miss, returns the fill that will bring the object,
    /// which it starts if none is running.
    pub(super) fn look_up(&mut self, site: usize, request: Request) -> Option<&mut Fill> {
        let now = self.now();
        let node = &mut self.nodes[site];
        let reference = Request {
            time: now,
            ..request
        };
        if node.look_up(&reference) {
            return None;
        }
        if let Entry::Vacant(entry) = node.fills.entry(request.id) {
            entry.insert(Fill {
                request,
                miss: ModelMiss::default(),
                source: FillSource::Undecided,
                origin_requested_at: now,
                viewers: Vec::new(),
                followers: Vec::new(),
            });
            self.counts.fills += 1;
            self.plan(site, request.id, ModelEvent::Start);
        }
        self.nodes[site].fills.get_mut(&request.id)
    }

    /// Gives an event to the planner of a fill, and carries out the action that it chooses.
    fn plan(&mut self, site: usize, id: EntryId, event: ModelEvent) {
        let upstream = self.rules.upstream;
        let node = &mut self.nodes[site];
        let view = SiteView {
            topology: self.topology,
            overlay: self.overlay,
            site,
            is_searching: matches!(upstream, Upstream::Search(_)) && self.measuring_since.is_some(),
            origin_delay: node.origin_delay,
            deadline: node.origin_delay.deadline(&self.rules.deadline),
        };
        let Some(fill) = node.fills.get_mut(&id) else {
            return;
        };
        let action = fill.miss.next(event, &view, self.events.now);
        match (action, upstream) {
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
            // `finish_fill` stores the object.
            (Action::Store(_), _) => {}
            (action, _) => unreachable!(
                "the planner chose to {action}, although every simulated response is valid"
            ),
        }
    }

    /// The site that owns an object under consistent hashing.
    fn owner(&mut self, id: EntryId) -> usize {
        let choose = || {
            coordinator_among(self.topology.names.iter(), id.0)
                .map_or(0, |name| self.overlay.site(name))
        };
        *self.owners.entry(id).or_insert_with(choose)
    }

    /// Starts a search among the peers for a fill's object.
    fn query(&mut self, site: usize, id: EntryId, query: &PeerQuery, mode: QueryMode) {
        if let Some(fill) = self.nodes[site].fills.get_mut(&id) {
            fill.source = FillSource::Undecided;
        }
        self.last_query_id += 1;
        let params = QueryParams {
            id: QueryId(self.last_query_id),
            target: query.target(id.0),
            request: (),
            mode: Some(mode),
            coordinator: self.coordinator(site, id, query.deadline).clone(),
            timeout: query.timeout,
        };
        self.queries.insert(params.id, id);
        self.counts.longest_deadline = self.counts.longest_deadline.max(query.timeout);
        self.schedule(query.timeout, site, Event::QueryDeadline);
        let actions = self.nodes[site].search.start_query(params, self.events.now);
        self.apply_search_actions(site, actions);
    }

    /// An object's coordinator, among the nodes that are near enough to `site` for the deadline. In
    /// the paper's experiment, each node is its own.
    fn coordinator(&self, site: usize, id: EntryId, deadline: Duration) -> &NodeName {
        let names = &self.topology.names;
        if self.rules.as_published {
            return &names[site];
        }
        let candidates = (0..names.len())
            .filter(|&other| can_coordinate(2 * self.topology.delay(site, other), deadline))
            .map(|other| &names[other]);
        coordinator_among(candidates, id.0).unwrap_or(&names[site])
    }

    /// Advances the clock of a node's search, which ends the queries whose deadline has come.
    pub(super) fn tick_search(&mut self, site: usize) {
        let actions = self.nodes[site].search.tick(self.events.now);
        self.apply_search_actions(site, actions);
    }

    pub(super) fn handle_message(&mut self, site: usize, from: usize, message: Message<()>) {
        self.tick_search(site);
        let node = &mut self.nodes[site];
        let is_held = match &message {
            Message::Query(query) => node.held.contains(&EntryId(query.target.key)),
            _ => false,
        };
        let sender = self.topology.names[from].clone();
        let actions = node
            .search
            .receive(sender, message, is_held, self.events.now);
        self.apply_search_actions(site, actions);
    }

    fn apply_search_actions(&mut self, site: usize, actions: Vec<SearchAction<()>>) {
        for action in actions {
            match action {
                SearchAction::Send { to, message } => {
                    let to = self.overlay.site(&to);
                    self.counts.messages += 1;
                    let event = Event::Message {
                        from: site,
                        message,
                    };
                    self.schedule(self.topology.delay(site, to), to, event);
                }
                SearchAction::Finish { id: query, outcome } => {
                    if let Some(id) = self.queries.remove(&query) {
                        self.plan(site, id, ModelEvent::QueryEnded(outcome));
                    }
                }
            }
        }
    }

    fn fetch_from_origin(&mut self, site: usize, id: EntryId) {
        let Some(fill) = self.nodes[site].fills.get_mut(&id) else {
            return;
        };
        let request = fill.request;
        fill.source = FillSource::Origin;
        fill.origin_requested_at = self.events.now;
        self.counts.origin_requests += 1;
        self.counts.origin_bytes += request.size;
        self.send_from_origin(site, request);
    }

    /// Requests a fill's object from `holder`. A node that is itself the owner or the shield
    /// requests it from the origin.
    fn fetch(&mut self, site: usize, id: EntryId, holder: usize) {
        if holder == site {
            self.fetch_from_origin(site, id);
            return;
        }
        let Some(fill) = self.nodes[site].fills.get_mut(&id) else {
            return;
        };
        let request = fill.request;
        fill.source = FillSource::Peer;
        // A fill that reads from a peer serves no other peers.
        for follower in std::mem::take(&mut fill.followers) {
            self.refuse_fetch(site, follower, id);
        }
        let event = Event::Fetch {
            from: site,
            request,
        };
        self.schedule(self.peer_delay(holder, site), holder, event);
    }

    /// Serves another node's fetch. As on the server, a peer's fetch does not count as a reference
    /// and starts no fill. An owner or a shield treats it like a viewer's request.
    pub(super) fn handle_fetch(&mut self, site: usize, requester: usize, request: Request) {
        let node = &mut self.nodes[site];
        let fill = match self.rules.upstream {
            Upstream::Search(_) if node.held.contains(&request.id) => None,
            Upstream::Search(_) => match node.fills.get_mut(&request.id) {
                Some(fill) if fill.source != FillSource::Peer => Some(fill),
                _ => {
                    self.refuse_fetch(site, requester, request.id);
                    return;
                }
            },
            Upstream::Origin | Upstream::Owner | Upstream::Shield => self.look_up(site, request),
        };
        match fill {
            Some(fill) => fill.followers.push(requester),
            None => self.send_from_peer(site, requester, request),
        }
    }

    fn refuse_fetch(&mut self, site: usize, requester: usize, id: EntryId) {
        let event = Event::FetchRefused { from: site, id };
        self.schedule(self.peer_delay(site, requester), requester, event);
    }

    pub(super) fn handle_refusal(&mut self, site: usize, from: usize, id: EntryId) {
        let peer = self.topology.names[from].clone();
        self.plan(site, id, ModelEvent::PeerMissed(peer));
    }

    /// Ends a fill whose first byte has arrived: stores the object, and serves the viewers and
    /// nodes that are waiting for it.
    pub(super) fn finish_fill(&mut self, site: usize, request: Request) {
        let now = self.now();
        let is_searching = matches!(self.rules.upstream, Upstream::Search(_));
        // To the planner, an owner or a shield is the origin.
        let event = match self.nodes[site].fills.get(&request.id) {
            Some(fill) if is_searching && fill.source == FillSource::Peer => {
                ModelEvent::PeerResponded
            }
            _ => ModelEvent::OriginResponded,
        };
        self.plan(site, request.id, event);

        let node = &mut self.nodes[site];
        let Some(fill) = node.fills.remove(&request.id) else {
            return;
        };
        let is_from_origin = fill.source == FillSource::Origin;
        if is_from_origin {
            node.origin_delay.add(now - fill.origin_requested_at);
        }
        // Under consistent hashing, only the owner stores an object.
        if self.rules.upstream != Upstream::Owner || is_from_origin {
            node.store(&request);
        }
        for arrived_at in fill.viewers {
            let waited_ms = (now - arrived_at).as_secs_f32() * 1e3;
            self.counts.first_byte_ms.push(waited_ms);
        }
        for follower in fill.followers {
            self.send_from_peer(site, follower, request);
        }
    }
}
