//! How a node finds content on its peers. A query spreads along the tree, skipping branches whose
//! summaries rule the key out. A holder sends an offer straight to the requester, and the first
//! offer wins. A branch with no holder declines, so that a miss need not wait for the deadline. If
//! nobody offers, the key's coordinator decides.
//!
//! In a large tree a popular key lies behind most links, and summaries alone would save few
//! messages. So the branches whose summaries contain the key are queried in waves, the smallest
//! first, each wave when the previous one has declined.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::coordinator::{FetchCoordinator, LeaseReply, QueryTarget, Redirect};
use super::epoch::Epoch;
use super::summary::{Summaries, Summary};
use super::tree::Table;
use crate::config::{NodeName, QueryMode};

/// The longest that a node remembers a query, whatever its requester says.
const MAX_TIMEOUT: Duration = Duration::from_secs(10);
/// A wave is one branch, or several with at most this many nodes in all.
const WAVE_NODES: usize = 8;
/// How many holders are tried for one fetch.
pub const MAX_HOLDERS: usize = 3;

/// A query's identifier, unique in the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct QueryId(pub u64);

/// A query as it travels along the tree. `W` describes the wanted object, and is opaque to the
/// search.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Query<W> {
    pub id: QueryId,
    #[serde(rename = "asker")]
    pub requester: NodeName,
    pub epoch: Epoch,
    pub hops_left: u32,
    pub wait_ms: u64,
    #[serde(rename = "spread")]
    pub mode: QueryMode,
    #[serde(rename = "subject")]
    pub target: QueryTarget,
    #[serde(rename = "want")]
    pub request: W,
    /// If any are named, the query goes only down the branches that lead to them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub holders: Vec<NodeName>,
}

/// A search message between two nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message<W> {
    Query(Query<W>),
    /// From a holder to the requester: the sender can supply the bytes.
    Offer(QueryId),
    /// To the node that the query came from: no holder was found in the sender's branch.
    Decline(QueryId),
    #[serde(rename = "petition")]
    LeaseRequest(QueryId, QueryTarget),
    #[serde(rename = "ruling")]
    LeaseReply(QueryId, LeaseReply),
}

/// How a query that this node started has ended.
#[derive(Clone, Debug, PartialEq)]
pub enum QueryOutcome {
    Offered(NodeName),
    Redirected(Redirect),
    /// Nobody has the bytes up to `until`, or nobody said so in time.
    Origin {
        until: u64,
        timed_out: bool,
    },
}

/// What the caller of [`Search`] must do next.
#[derive(Debug, PartialEq)]
pub enum SearchAction<W> {
    Send { to: NodeName, message: Message<W> },
    Finish { id: QueryId, outcome: QueryOutcome },
}

/// The arguments of [`Search::start_query`].
pub struct QueryParams<W> {
    pub id: QueryId,
    pub target: QueryTarget,
    pub request: W,
    /// `None` sends only the lease request to the coordinator, and no query along the tree.
    pub mode: Option<QueryMode>,
    /// See [`Query::holders`].
    pub holders: Vec<NodeName>,
    pub coordinator: NodeName,
    pub timeout: Duration,
}

/// This node's part in one query.
enum Role {
    Requester {
        /// The coordinator, while its reply is awaited.
        coordinator: Option<NodeName>,
        /// What to do if nobody offers. Until the coordinator replies, it is a grant of the whole
        /// range.
        lease_reply: LeaseReply,
    },
    Relay {
        parent: NodeName,
    },
    /// Finished, and kept until the deadline only to recognise a duplicate.
    Done,
}

/// The part of the tree that lies behind one neighbour.
#[derive(Clone)]
struct Branch {
    neighbour: NodeName,
    nodes: usize,
}

/// The state of a query that this node has started or received.
struct OpenQuery<W> {
    role: Role,
    /// The branches yet to decline.
    awaited: Vec<NodeName>,
    deferred: Option<Box<Deferred<W>>>,
}

/// The branches that are left for later waves, and the query to send them.
struct Deferred<W> {
    /// Smallest first.
    branches: Vec<Branch>,
    query: Query<W>,
}

impl<W: Clone> OpenQuery<W> {
    fn next_wave(&mut self) -> Vec<SearchAction<W>> {
        let Some(Deferred { branches, query }) = self.deferred.as_deref_mut() else {
            return Vec::new();
        };
        let mut actions = Vec::new();
        for branch in branches.drain(..wave_size(branches)) {
            self.awaited.push(branch.neighbour.clone());
            actions.push(SearchAction::Send {
                to: branch.neighbour,
                message: Message::Query(query.clone()),
            });
        }
        if branches.is_empty() {
            self.deferred = None;
        }
        actions
    }

    fn stop_awaiting(&mut self, neighbour: &NodeName) {
        self.awaited.retain(|awaited| awaited != neighbour);
    }

    fn awaits_coordinator(&self) -> bool {
        matches!(&self.role, Role::Requester { coordinator, .. } if coordinator.is_some())
    }
}

/// How many of `branches`, from the first, make up one wave.
fn wave_size(branches: &[Branch]) -> usize {
    let mut nodes = 0;
    for (position, branch) in branches.iter().enumerate() {
        nodes += branch.nodes;
        if nodes > WAVE_NODES {
            return position.max(1);
        }
    }
    branches.len()
}

/// One node's part in all searches. Times are durations since any fixed moment.
pub struct Search<W> {
    name: NodeName,
    epoch: Epoch,
    table: Table,
    /// Smallest first.
    branches: Vec<Branch>,
    /// The longest possible path in the tree. The limit ends a query that loops between nodes of
    /// different epochs.
    hop_limit: u32,
    open: HashMap<QueryId, OpenQuery<W>>,
    deadlines: BTreeSet<(Duration, QueryId)>,
    coordinator: FetchCoordinator,
    pub summaries: Summaries,
}

impl<W: Clone> Search<W> {
    pub fn new(name: NodeName) -> Self {
        Self {
            name,
            epoch: Epoch::default(),
            table: Table::default(),
            branches: Vec::new(),
            hop_limit: 0,
            open: HashMap::default(),
            deadlines: BTreeSet::new(),
            coordinator: FetchCoordinator::default(),
            summaries: Summaries::default(),
        }
    }

    pub fn install_table(&mut self, epoch: Epoch, table: &Table) {
        self.epoch = epoch;
        self.table = table.clone();
        let mut nodes_behind = BTreeMap::new();
        for (_, hop) in table.routes() {
            *nodes_behind.entry(hop).or_default() += 1;
        }
        self.branches = nodes_behind
            .into_iter()
            .map(|(hop, nodes)| Branch {
                neighbour: hop.clone(),
                nodes,
            })
            .collect();
        self.branches.sort_by_key(|branch| branch.nodes);
        self.hop_limit = table.routes().len() as u32;
        self.summaries.forget_before(epoch);
    }

    pub fn neighbours(&self) -> impl Iterator<Item = &NodeName> {
        self.branches.iter().map(|branch| &branch.neighbour)
    }

    /// The summary to send a neighbour: all keys on this side of the link. `None` until every other
    /// neighbour has sent its own.
    pub fn summary_for(&self, neighbour: &NodeName) -> Option<(Epoch, Summary)> {
        let others = self.neighbours().filter(|other| *other != neighbour);
        Some((self.epoch, self.summaries.joined(others, self.epoch)?))
    }

    /// Starts a query that ends in one [`SearchAction::Finish`], at the latest on a [`Self::tick`]
    /// after its timeout.
    pub fn start_query(&mut self, params: QueryParams<W>, now: Duration) -> Vec<SearchAction<W>> {
        let QueryParams {
            id,
            target,
            request,
            mode,
            holders,
            coordinator,
            timeout,
        } = params;
        let mut actions = Vec::new();
        let role = if coordinator == self.name {
            Role::Requester {
                coordinator: None,
                lease_reply: self.coordinator.handle_request(&self.name, &target, now),
            }
        } else {
            actions.push(SearchAction::Send {
                to: coordinator.clone(),
                message: Message::LeaseRequest(id, target.clone()),
            });
            Role::Requester {
                coordinator: Some(coordinator),
                lease_reply: LeaseReply::Grant {
                    until: target.span.end,
                },
            }
        };
        let query = Query {
            id,
            requester: self.name.clone(),
            epoch: self.epoch,
            hops_left: if mode.is_some() { self.hop_limit } else { 0 },
            wait_ms: timeout.as_millis() as u64,
            mode: mode.unwrap_or(QueryMode::Summaries),
            target,
            request,
            holders,
        };
        actions.extend(self.forward(role, query, now));
        actions
    }

    /// Handles a peer's message. For a query, `holds` tells whether this node can supply what it
    /// wants.
    pub fn receive(
        &mut self,
        from: NodeName,
        message: Message<W>,
        holds: bool,
        now: Duration,
    ) -> Vec<SearchAction<W>> {
        match message {
            Message::Query(query) => self.handle_query(from, query, holds, now),
            Message::Offer(id) => self.handle_offer(from, id),
            Message::Decline(id) => self.update(id, |open| open.stop_awaiting(&from)),
            Message::LeaseRequest(id, target) => {
                let reply = self.coordinator.handle_request(&from, &target, now);
                vec![SearchAction::Send {
                    to: from,
                    message: Message::LeaseReply(id, reply),
                }]
            }
            Message::LeaseReply(id, reply) => self.update(id, |open| {
                if let Role::Requester {
                    coordinator,
                    lease_reply,
                } = &mut open.role
                    && coordinator.as_ref() == Some(&from)
                {
                    *coordinator = None;
                    *lease_reply = reply;
                }
            }),
        }
    }

    fn handle_query(
        &mut self,
        from: NodeName,
        query: Query<W>,
        holds: bool,
        now: Duration,
    ) -> Vec<SearchAction<W>> {
        let is_duplicate = self.open.contains_key(&query.id) || query.requester == self.name;
        if is_duplicate {
            return vec![SearchAction::Send {
                to: from,
                message: Message::Decline(query.id),
            }];
        }
        if holds && !query.target.excluded.contains(&self.name) {
            let done = OpenQuery {
                role: Role::Done,
                awaited: Vec::new(),
                deferred: None,
            };
            self.track(&query, done, now);
            return vec![SearchAction::Send {
                to: query.requester,
                message: Message::Offer(query.id),
            }];
        }
        self.forward(Role::Relay { parent: from }, query, now)
    }

    fn handle_offer(&mut self, from: NodeName, id: QueryId) -> Vec<SearchAction<W>> {
        let Some(open) = self.open.get_mut(&id) else {
            return Vec::new();
        };
        if !matches!(open.role, Role::Requester { .. }) {
            return Vec::new();
        }
        open.role = Role::Done;
        open.deferred = None;
        vec![SearchAction::Finish {
            id,
            outcome: QueryOutcome::Offered(from),
        }]
    }

    /// Notes that a message did not reach its node, so that no response is awaited.
    pub fn undelivered(&mut self, to: &NodeName, message: &Message<W>) -> Vec<SearchAction<W>> {
        match message {
            Message::Query(query) => self.update(query.id, |open| open.stop_awaiting(to)),
            Message::LeaseRequest(id, _) => self.update(*id, |open| {
                if let Role::Requester { coordinator, .. } = &mut open.role {
                    *coordinator = None;
                }
            }),
            Message::Offer(_) | Message::Decline(_) | Message::LeaseReply(..) => Vec::new(),
        }
    }

    /// Ends the queries whose time is up.
    pub fn tick(&mut self, now: Duration) -> Vec<SearchAction<W>> {
        let mut actions = Vec::new();
        while let Some(&(deadline, id)) = self.deadlines.first()
            && deadline <= now
        {
            self.deadlines.pop_first();
            if let Some(OpenQuery {
                role: Role::Requester { lease_reply, .. },
                ..
            }) = self.open.remove(&id)
            {
                actions.push(finish(id, lease_reply, true));
            }
        }
        actions
    }

    /// Changes an open query. If nothing more is awaited, sends its next wave or finishes it.
    fn update(
        &mut self,
        id: QueryId,
        change: impl FnOnce(&mut OpenQuery<W>),
    ) -> Vec<SearchAction<W>> {
        let Some(open) = self.open.get_mut(&id) else {
            return Vec::new();
        };
        change(open);
        if open.awaited.is_empty() && open.deferred.is_some() {
            return open.next_wave();
        }
        if !open.awaited.is_empty() || open.awaits_coordinator() {
            return Vec::new();
        }
        match std::mem::replace(&mut open.role, Role::Done) {
            Role::Requester { lease_reply, .. } => vec![finish(id, lease_reply, false)],
            Role::Relay { parent } => vec![SearchAction::Send {
                to: parent,
                message: Message::Decline(id),
            }],
            Role::Done => Vec::new(),
        }
    }

    /// Sends a query on to the branches that may hold its key, and starts to track it.
    fn forward(&mut self, role: Role, mut query: Query<W>, now: Duration) -> Vec<SearchAction<W>> {
        let mut awaited = Vec::new();
        let mut likely_branches = Vec::new();
        if query.hops_left > 0 {
            query.hops_left -= 1;
            for branch in &self.branches {
                let name = &branch.neighbour;
                let is_parent = matches!(&role, Role::Relay { parent } if parent == name);
                if is_parent || *name == query.requester {
                    continue;
                }
                if !query.holders.is_empty() {
                    let lies_behind = |holder| self.table.next_hop(holder) == Some(name);
                    if query.holders.iter().any(lies_behind) {
                        awaited.push(name.clone());
                    }
                    continue;
                }
                let is_in_summary = if query.mode == QueryMode::Summaries {
                    self.summaries
                        .may_lie_behind(name, self.epoch, query.target.key)
                } else {
                    None
                };
                match is_in_summary {
                    Some(true) => likely_branches.push(branch.clone()),
                    Some(false) => {}
                    // Branches without a summary are all queried at once. In waves, they would
                    // outlast the deadline.
                    None => awaited.push(name.clone()),
                }
            }
        }
        let send = |to: &NodeName| SearchAction::Send {
            to: to.clone(),
            message: Message::Query(query.clone()),
        };
        let mut actions: Vec<_> = awaited.iter().map(send).collect();
        let mut open = OpenQuery {
            role,
            awaited,
            deferred: None,
        };
        if !likely_branches.is_empty() {
            open.deferred = Some(Box::new(Deferred {
                branches: likely_branches,
                query: query.clone(),
            }));
            actions.extend(open.next_wave());
        }
        self.track(&query, open, now);
        // With nothing to await, the query finishes at once.
        actions.extend(self.update(query.id, |_| ()));
        actions
    }

    fn track(&mut self, query: &Query<W>, open: OpenQuery<W>, now: Duration) {
        self.open.insert(query.id, open);
        let timeout = Duration::from_millis(query.wait_ms).min(MAX_TIMEOUT);
        self.deadlines.insert((now + timeout, query.id));
    }

    #[cfg(test)]
    pub fn is_idle(&self) -> bool {
        self.open.is_empty() && self.deadlines.is_empty()
    }
}

fn finish<W>(id: QueryId, lease_reply: LeaseReply, timed_out: bool) -> SearchAction<W> {
    let outcome = match lease_reply {
        LeaseReply::Redirect(redirect) => QueryOutcome::Redirected(redirect),
        LeaseReply::Grant { until } => QueryOutcome::Origin { until, timed_out },
    };
    SearchAction::Finish { id, outcome }
}
