//! How a node finds content. A query spreads along the tree, past branches whose summaries rule the
//! key out. A holder offers straight to the asker, and the first offer wins; a branch with no holder
//! declines, so that a miss need not wait for the deadline. If nobody offers, the coordinator decides.
//!
//! In a large tree a popular key lies behind most links, and summaries alone would spare little. So
//! branches that claim the key are asked in waves, the smallest first, each when the last has declined.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::coordinator::{FetchCoordinator, LeaseReply, QueryTarget, Redirect};
use super::summary::{Summaries, Summary};
use super::{Epoch, NodeName, QueryMode, Table};

/// The longest that a node remembers a query, whatever its asker says.
const MAX_WAIT: Duration = Duration::from_secs(10);
/// A wave is one branch, or several with at most this many nodes in all.
const WAVE_NODES: usize = 8;
/// How many holders are tried for one want.
pub const MAX_HOLDERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct QueryId(pub u64);

/// `W` says what is wanted; the search does not look into it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Query<W> {
    pub id: QueryId,
    pub asker: NodeName,
    pub epoch: Epoch,
    pub hops_left: u32,
    pub wait_ms: u64,
    #[serde(rename = "spread")]
    pub mode: QueryMode,
    #[serde(rename = "subject")]
    pub target: QueryTarget,
    #[serde(rename = "want")]
    pub request: W,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Message<W> {
    Query(Query<W>),
    Offer(QueryId),
    Decline(QueryId),
    #[serde(rename = "petition")]
    LeaseRequest(QueryId, QueryTarget),
    #[serde(rename = "ruling")]
    LeaseReply(QueryId, LeaseReply),
}

/// How a query of our own ended.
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

#[derive(Debug, PartialEq)]
pub enum SearchAction<W> {
    Send { to: NodeName, message: Message<W> },
    Finish { id: QueryId, outcome: QueryOutcome },
}

pub struct QueryParams<W> {
    pub id: QueryId,
    pub target: QueryTarget,
    pub request: W,
    /// `None` asks the coordinator alone.
    pub mode: Option<QueryMode>,
    pub coordinator: NodeName,
    pub timeout: Duration,
}

enum Role {
    Asker {
        coordinator: Option<NodeName>,
        lease_reply: LeaseReply,
    },
    Relay {
        parent: NodeName,
    },
    /// Kept until the deadline only to know a duplicate.
    Done,
}

#[derive(Clone)]
struct Branch {
    neighbour: NodeName,
    nodes: usize,
}

struct Open<W> {
    role: Role,
    /// The branches yet to decline.
    awaited: Vec<NodeName>,
    /// The branches yet to be asked, smallest first, and what to ask them.
    later: Option<Box<(Vec<Branch>, Query<W>)>>,
}

impl<W: Clone> Open<W> {
    fn next_wave(&mut self) -> Vec<SearchAction<W>> {
        let Some((branches, query)) = self.later.as_deref_mut() else {
            return Vec::new();
        };
        let mut nodes = 0;
        let fitting = branches
            .iter()
            .map(|branch| branch.nodes)
            .take_while(|more| {
                nodes += more;
                nodes <= WAVE_NODES
            });
        let count = fitting.count().max(1).min(branches.len());
        let wave = branches.drain(..count).map(|branch| branch.neighbour);
        let send = |to: NodeName| {
            self.awaited.push(to.clone());
            SearchAction::Send {
                to,
                message: Message::Query(query.clone()),
            }
        };
        let actions = wave.map(send).collect();
        self.later.take_if(|later| later.0.is_empty());
        actions
    }
}

/// One node's part in all searches. Times are durations since any fixed moment.
pub struct Search<W> {
    name: NodeName,
    epoch: Epoch,
    /// Smallest first.
    branches: Vec<Branch>,
    /// No path in the tree is longer, which ends a query that circles between mixed epochs.
    hop_limit: u32,
    open: HashMap<QueryId, Open<W>>,
    deadlines: BTreeSet<(Duration, QueryId)>,
    coordinator: FetchCoordinator,
    pub summaries: Summaries,
}

impl<W: Clone> Search<W> {
    pub fn new(name: NodeName) -> Self {
        let (epoch, branches, open, deadlines, coordinator, summaries) = Default::default();
        Self {
            name,
            epoch,
            branches,
            hop_limit: 0,
            open,
            deadlines,
            coordinator,
            summaries,
        }
    }

    pub fn install_table(&mut self, epoch: Epoch, table: &Table) {
        self.epoch = epoch;
        let mut behind = BTreeMap::new();
        table
            .routes()
            .for_each(|(_, hop)| *behind.entry(hop).or_default() += 1);
        self.branches = behind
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

    /// What to tell a neighbour: all that lies on this side of the link, once that is known.
    pub fn summary_for(&self, neighbour: &NodeName) -> Option<(Epoch, Summary)> {
        let others = self.neighbours().filter(|other| *other != neighbour);
        Some((self.epoch, self.summaries.joined(others, self.epoch)?))
    }

    /// Starts a query that ends in one [`SearchAction::Finish`], at the latest on a [`Self::tick`] after its wait.
    pub fn start_query(&mut self, question: QueryParams<W>, now: Duration) -> Vec<SearchAction<W>> {
        let QueryParams {
            id,
            target: subject,
            request: want,
            mode: spread,
            coordinator,
            timeout: wait,
        } = question;
        let mut actions = Vec::new();
        let role = if coordinator == self.name {
            Role::Asker {
                coordinator: None,
                lease_reply: self.coordinator.rule(&self.name, &subject, now),
            }
        } else {
            actions.push(SearchAction::Send {
                to: coordinator.clone(),
                message: Message::LeaseRequest(id, subject.clone()),
            });
            Role::Asker {
                coordinator: Some(coordinator),
                lease_reply: LeaseReply::Grant {
                    until: subject.span.end,
                },
            }
        };
        let query = Query {
            id,
            asker: self.name.clone(),
            epoch: self.epoch,
            hops_left: spread.map_or(0, |_| self.hop_limit),
            wait_ms: wait.as_millis() as u64,
            mode: spread.unwrap_or(QueryMode::Summaries),
            target: subject,
            request: want,
        };
        actions.extend(self.spread(role, query, now));
        actions
    }

    /// `holds` tells whether this node can supply what a query wants.
    pub fn receive(
        &mut self,
        from: NodeName,
        message: Message<W>,
        holds: bool,
        now: Duration,
    ) -> Vec<SearchAction<W>> {
        match message {
            Message::Query(query)
                if self.open.contains_key(&query.id) || query.asker == self.name =>
            {
                vec![SearchAction::Send {
                    to: from,
                    message: Message::Decline(query.id),
                }]
            }
            Message::Query(query) if holds && !query.target.excluded.contains(&self.name) => {
                self.remember(
                    &query,
                    Open {
                        role: Role::Done,
                        awaited: Vec::new(),
                        later: None,
                    },
                    now,
                );
                vec![SearchAction::Send {
                    to: query.asker,
                    message: Message::Offer(query.id),
                }]
            }
            Message::Query(query) => self.spread(Role::Relay { parent: from }, query, now),
            Message::Offer(id) => match self.open.get_mut(&id) {
                Some(Open {
                    role: role @ Role::Asker { .. },
                    later,
                    ..
                }) => {
                    (*role, *later) = (Role::Done, None);
                    vec![SearchAction::Finish {
                        id,
                        outcome: QueryOutcome::Offered(from),
                    }]
                }
                _ => Vec::new(),
            },
            Message::Decline(id) => {
                self.update(id, |open| open.awaited.retain(|branch| *branch != from))
            }
            Message::LeaseRequest(id, subject) => {
                let message = Message::LeaseReply(id, self.coordinator.rule(&from, &subject, now));
                vec![SearchAction::Send { to: from, message }]
            }
            Message::LeaseReply(id, given) => self.update(id, |open| {
                if let Role::Asker {
                    coordinator,
                    lease_reply,
                } = &mut open.role
                    && coordinator
                        .take_if(|coordinator| *coordinator == from)
                        .is_some()
                {
                    *lease_reply = given;
                }
            }),
        }
    }

    /// Notes that a message did not reach its node, so that no answer is waited for.
    pub fn undelivered(&mut self, to: &NodeName, message: &Message<W>) -> Vec<SearchAction<W>> {
        match message {
            Message::Query(query) => {
                self.update(query.id, |open| open.awaited.retain(|branch| branch != to))
            }
            Message::LeaseRequest(id, _) => self.update(*id, |open| {
                if let Role::Asker { coordinator, .. } = &mut open.role {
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
            if let Some(Open {
                role: Role::Asker { lease_reply, .. },
                ..
            }) = self.open.remove(&id)
            {
                actions.push(finish(id, lease_reply, true));
            }
        }
        actions
    }

    /// Changes an open query, and settles it if nothing more is awaited.
    fn update(&mut self, id: QueryId, change: impl FnOnce(&mut Open<W>)) -> Vec<SearchAction<W>> {
        let Some(open) = self.open.get_mut(&id) else {
            return Vec::new();
        };
        change(open);
        if open.awaited.is_empty() && open.later.is_some() {
            return open.next_wave();
        }
        if !open.awaited.is_empty()
            || matches!(
                open.role,
                Role::Asker {
                    coordinator: Some(_),
                    ..
                }
            )
        {
            return Vec::new();
        }
        match std::mem::replace(&mut open.role, Role::Done) {
            Role::Asker { lease_reply, .. } => vec![finish(id, lease_reply, false)],
            Role::Relay { parent } => vec![SearchAction::Send {
                to: parent,
                message: Message::Decline(id),
            }],
            Role::Done => Vec::new(),
        }
    }

    fn spread(&mut self, role: Role, mut query: Query<W>, now: Duration) -> Vec<SearchAction<W>> {
        let (mut awaited, mut claimants) = (Vec::new(), Vec::new());
        for branch in self.branches.iter().filter(|_| query.hops_left > 0) {
            let name = &branch.neighbour;
            if *name == query.asker || matches!(&role, Role::Relay { parent } if parent == name) {
                continue;
            }
            let claim = || {
                self.summaries
                    .may_lie_behind(name, self.epoch, query.target.key)
            };
            match (query.mode == QueryMode::Summaries).then(claim).flatten() {
                Some(true) => claimants.push(branch.clone()),
                Some(false) => {}
                // Asked one by one, branches that may hold anything would outlast the deadline.
                None => awaited.push(name.clone()),
            }
        }
        query.hops_left = query.hops_left.saturating_sub(1);
        let send = |to: &NodeName| SearchAction::Send {
            to: to.clone(),
            message: Message::Query(query.clone()),
        };
        let mut actions: Vec<_> = awaited.iter().map(send).collect();
        let later = (!claimants.is_empty()).then(|| Box::new((claimants, query.clone())));
        let mut open = Open {
            role,
            awaited,
            later,
        };
        actions.extend(open.next_wave());
        self.remember(&query, open, now);
        actions.extend(self.update(query.id, |_| ()));
        actions
    }

    fn remember(&mut self, query: &Query<W>, open: Open<W>, now: Duration) {
        self.open.insert(query.id, open);
        self.deadlines.insert((
            now + Duration::from_millis(query.wait_ms).min(MAX_WAIT),
            query.id,
        ));
    }

    #[cfg(test)]
    pub(super) fn is_idle(&self) -> bool {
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
