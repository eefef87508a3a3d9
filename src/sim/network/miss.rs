//! Drives the server's miss planner for simulated nodes. The planner decides each step of a miss;
//! this file carries the steps out, as queries and fetches, and gives it their results.

use std::time::Duration;

use super::cluster::Cluster;
use super::node::{Event, Fill};
use super::scheme::Upstream;
use crate::eviction::{EntryId, Worth};
use crate::overlay::pool::{Forwarded, Sources};
use crate::overlay::{
    FillSource, Message, NodeName, OriginDelay, QueryId, QueryMode, SearchAction, can_coordinate,
    coordinator_among,
};
use crate::plan::{
    self, Action, HomeResult, ModelEvent, ModelMiss, PeerErrorKind, PeerQuery, PeerRole,
};
use crate::sim::Request;

/// The cluster as the planner of one fill sees it.
struct SiteView<'a> {
    cluster: &'a Cluster<'a>,
    site: usize,
    id: EntryId,
    forwarded: Option<&'a Forwarded>,
    owners: Vec<NodeName>,
    /// A search that has begun goes on after the measurement has ended.
    has_begun: bool,
}

impl plan::Cluster for SiteView<'_> {
    fn has_peers(&self) -> bool {
        let cluster = self.cluster;
        let is_in_pool = cluster.nodes[self.site].pool.is_some();
        matches!(cluster.rules.upstream, Upstream::Search(_))
            && (is_in_pool || self.has_begun || cluster.measuring_since.is_some())
    }

    fn origin_delay(&self) -> OriginDelay {
        self.cluster.nodes[self.site].origin_delay
    }

    fn query_deadline(&self) -> Duration {
        self.origin_delay().deadline(&self.cluster.rules.deadline)
    }

    fn round_trip(&self, peer: &NodeName) -> Option<Duration> {
        let cluster = self.cluster;
        Some(
            2 * cluster
                .topology
                .delay(self.site, cluster.overlay.site(peer)),
        )
    }

    fn pool_sources(&self) -> Option<Sources> {
        self.cluster
            .pool_sources(self.site, self.id, self.forwarded)
    }

    fn floods(&self) -> bool {
        self.cluster.rules.upstream == Upstream::Search(QueryMode::Flood)
            && self.cluster.measuring_since.is_some()
    }

    fn owners(&self, _: u64) -> Vec<NodeName> {
        self.owners.clone()
    }
}

impl Cluster<'_> {
    /// Counts a reference to an object. On a miss, returns the fill that will bring the object.
    pub(super) fn look_up(
        &mut self,
        site: usize,
        request: Request,
        forwarded: Option<&Forwarded>,
    ) -> Option<&mut Fill> {
        let reference = Request {
            time: self.now(),
            ..request
        };
        if self.nodes[site].look_up(&reference) {
            return None;
        }
        self.start_fill(site, request, forwarded);
        self.nodes[site].fills.get_mut(&request.id)
    }

    /// Starts to fetch an object, unless the node already is.
    pub(super) fn start_fill(
        &mut self,
        site: usize,
        request: Request,
        forwarded: Option<&Forwarded>,
    ) {
        if self.nodes[site].fills.contains_key(&request.id) {
            return;
        }
        let fill = Fill {
            request,
            miss: ModelMiss::default(),
            source: FillSource::Undecided,
            origin_requested_at: self.now(),
            viewers: Vec::new(),
            followers: Vec::new(),
            forwarded: forwarded.cloned(),
            worth: Worth::FULL,
            home: None,
        };
        self.nodes[site].fills.insert(request.id, fill);
        self.counts.fills += u64::from(forwarded.is_none());
        self.plan(site, request.id, ModelEvent::Start);
    }

    /// Gives an event to the planner of a fill, and carries out the action that it chooses.
    fn plan(&mut self, site: usize, id: EntryId, event: ModelEvent) {
        let node = &mut self.nodes[site];
        let Some(mut fill) = node.fills.remove(&id) else {
            return;
        };
        let owners = node.blocks.as_mut().map(|blocks| blocks.owners(id));
        let view = SiteView {
            cluster: self,
            site,
            id,
            forwarded: fill.forwarded.as_ref(),
            owners: owners.unwrap_or_default(),
            has_begun: !matches!(event, ModelEvent::Start),
        };
        let step = fill.miss.next(event, &view, self.now());
        match &step.action {
            Action::FetchFromPeer(request) => fill.worth = request.worth,
            Action::FetchFromOrigin(_) => fill.worth = Worth::FULL,
            _ => {}
        }
        let node = &mut self.nodes[site];
        node.fills.insert(id, fill);
        if let (Some(pool), Some(observation)) = (&mut node.pool, step.observation) {
            pool.savings.record(observation);
        }
        match (step.action, self.rules.upstream) {
            (Action::Query(query), Upstream::Search(mode)) => self.query(site, id, query, mode),
            (Action::FetchFromPeer(request), _) => {
                self.fetch(site, id, self.overlay.site(&request.peer), request.role)
            }
            // In the schemes that spancast is compared with, another node stands in for the origin.
            (Action::FetchFromOrigin(_), Upstream::Owner) => {
                let owner = self.owner(id);
                self.fetch(site, id, owner, PeerRole::Holder);
            }
            (Action::FetchFromOrigin(_), Upstream::Shield) => {
                self.fetch(site, id, self.rules.origin, PeerRole::Holder)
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
    fn query(&mut self, site: usize, id: EntryId, query: PeerQuery, mode: QueryMode) {
        if let Some(fill) = self.nodes[site].fills.get_mut(&id) {
            fill.source = FillSource::Undecided;
        }
        self.last_query_id += 1;
        let deadline = query.deadline;
        let hashed = || self.coordinator(site, id, deadline).clone();
        let params = query.into_params(QueryId(self.last_query_id), id.0, (), mode, hashed);
        self.queries.insert(params.id, id);
        self.counts.longest_deadline = self.counts.longest_deadline.max(params.timeout);
        self.schedule(params.timeout, site, Event::QueryDeadline);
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
            Message::Query(query) => node.has(EntryId(query.target.key)),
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
    fn fetch(&mut self, site: usize, id: EntryId, holder: usize, role: PeerRole) {
        if holder == site {
            self.fetch_from_origin(site, id);
            return;
        }
        let Some(fill) = self.nodes[site].fills.get_mut(&id) else {
            return;
        };
        let request = fill.request;
        fill.source = FillSource::Peer;
        // A fill that reads from a peer serves only those who asked this node as their home.
        let asked_holder =
            |(_, role): &mut (usize, PeerRole)| !matches!(role, PeerRole::Home { .. });
        let refused: Vec<_> = fill.followers.extract_if(.., asked_holder).collect();
        for (follower, _) in refused {
            self.refuse_fetch(site, follower, id);
        }
        let event = Event::Fetch {
            from: site,
            request,
            role,
        };
        self.schedule(self.peer_delay(holder, site), holder, event);
    }

    /// Serves another node's fetch. A holder starts no fill. A home, an owner under consistent
    /// hashing and a shield treat it like a viewer's request.
    pub(super) fn handle_fetch(
        &mut self,
        site: usize,
        requester: usize,
        request: Request,
        role: PeerRole,
    ) {
        let node = &mut self.nodes[site];
        let fill = match (&role, self.rules.upstream) {
            (PeerRole::Home { forwarded, .. }, _) => self.look_up(site, request, Some(forwarded)),
            // A read is a reference, as on the server, but not in the paper's experiment.
            (_, Upstream::Search(_)) if node.has(request.id) && self.rules.as_published => None,
            (_, Upstream::Search(_)) if node.has(request.id) => self.look_up(site, request, None),
            (_, Upstream::Search(_)) => match node.fills.get_mut(&request.id) {
                Some(fill) if fill.source != FillSource::Peer => Some(fill),
                _ => {
                    self.refuse_fetch(site, requester, request.id);
                    return;
                }
            },
            (_, Upstream::Origin | Upstream::Owner | Upstream::Shield) => {
                self.look_up(site, request, None)
            }
        };
        match fill {
            Some(fill) => fill.followers.push((requester, role)),
            None => self.respond(site, requester, request, &role, HomeResult::Hit),
        }
    }

    fn respond(
        &mut self,
        site: usize,
        requester: usize,
        request: Request,
        role: &PeerRole,
        result: HomeResult,
    ) {
        if let Some(fill) = self.nodes[requester].fills.get_mut(&request.id) {
            fill.home = matches!(role, PeerRole::Home { .. }).then_some(result);
        }
        self.send_from_peer(site, requester, request);
    }

    fn refuse_fetch(&mut self, site: usize, requester: usize, id: EntryId) {
        let event = Event::FetchRefused { from: site, id };
        self.schedule(self.peer_delay(site, requester), requester, event);
    }

    pub(super) fn handle_refusal(&mut self, site: usize, from: usize, id: EntryId) {
        let peer = self.topology.names[from].clone();
        self.plan(site, id, ModelEvent::PeerFailed(peer, PeerErrorKind::Miss));
    }

    /// Ends a fill whose first byte has arrived: stores the object, and serves the viewers and
    /// nodes that are waiting for it.
    pub(super) fn finish_fill(&mut self, site: usize, mut request: Request) {
        let now = self.now();
        let is_searching = matches!(self.rules.upstream, Upstream::Search(_));
        // To the planner, an owner or a shield is the origin.
        let event = match self.nodes[site].fills.get(&request.id) {
            Some(fill) if is_searching && fill.source == FillSource::Peer => {
                ModelEvent::PeerResponded(fill.home)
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
        let is_stored = self.rules.upstream != Upstream::Owner || is_from_origin;
        request.provenance.worth = fill.worth;
        if is_stored && !self.place(site, &request, is_from_origin) {
            self.nodes[site].store(&request);
        }
        for arrived_at in fill.viewers {
            let waited_ms = (now - arrived_at).as_secs_f32() * 1e3;
            self.counts.first_byte_ms.push(waited_ms);
        }
        // If a peer's request began the fill, that peer is the first follower.
        let mut is_miss =
            fill.forwarded.is_some() && (is_from_origin || fill.home == Some(HomeResult::Miss));
        for (follower, role) in fill.followers {
            let result = if is_miss {
                HomeResult::Miss
            } else {
                HomeResult::Hit
            };
            self.respond(site, follower, request, &role, result);
            is_miss = false;
        }
    }
}
