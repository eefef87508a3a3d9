//! A simulated node, and the events that it handles.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::scheme::Rules;
use super::topology::Hop;
use crate::eviction::EntryId;
use crate::overlay::{Epoch, FillSource, Message, NodeName, OriginDelay, Search, Summary, Table};
use crate::plan::ModelMiss;
use crate::sim::Request;
use crate::sim::cache::Cache;

/// The state of the node at one site.
pub(super) struct Node {
    cache: Cache,
    /// The objects in the cache. Checking this set does not count as a reference.
    pub held: HashSet<EntryId>,
    pub fills: HashMap<EntryId, Fill>,
    pub search: Search<()>,
    pub gossip: Gossip,
    pub origin_delay: OriginDelay,
}

/// One node's miss of one object, until the object's first byte arrives.
pub(super) struct Fill {
    pub request: Request,
    pub miss: ModelMiss,
    pub source: FillSource,
    /// When the request to the origin was sent.
    pub origin_requested_at: Duration,
    /// When each waiting viewer arrived.
    pub viewers: Vec<Duration>,
    /// The sites whose fetches are waiting for this node's copy.
    pub followers: Vec<usize>,
}

/// One node's state in the exchange of summaries.
#[derive(Default)]
pub(super) struct Gossip {
    /// Whether a summary may have changed since the node last sent any.
    pub has_changes: bool,
    /// When the node next rebuilds its own summary, which drops evicted objects from it.
    pub rebuild_at: Duration,
    /// The last summary sent to each neighbour, by its site.
    pub last_sent: HashMap<usize, Summary>,
}

/// An event at one node. Other nodes are identified by their sites.
pub(super) enum Event {
    /// A message of the peer search has arrived.
    Message { from: usize, message: Message<()> },
    /// The deadline of one of this node's queries has come.
    QueryDeadline,
    /// Another node requests an object.
    Fetch { from: usize, request: Request },
    /// A node that this one tried to fetch an object from cannot supply it.
    FetchRefused { from: usize, id: EntryId },
    /// The first byte of an object for this node has reached the next link on its path.
    Data {
        request: Request,
        /// The links still to cross, last first. It is empty once the byte has arrived.
        remaining: Vec<Hop>,
    },
    /// It is time to send changed summaries to the neighbours.
    SummaryTimer,
    /// A neighbour's summary has arrived.
    Summary {
        from: usize,
        epoch: Epoch,
        summary: Summary,
    },
}

impl Node {
    pub fn new(name: NodeName, table: &Table, rules: &Rules) -> Self {
        let mut search = Search::new(name);
        search.install_table(Epoch(1), table);
        Self {
            cache: Cache::new(rules.policy, rules.capacity, rules.lifetime),
            held: HashSet::default(),
            fills: HashMap::default(),
            search,
            gossip: Gossip::default(),
            origin_delay: OriginDelay::default(),
        }
    }

    /// Counts a reference to an object, and tells whether it is a hit.
    pub fn look_up(&mut self, request: &Request) -> bool {
        self.cache.look_up(request, |evicted| {
            self.held.remove(&evicted);
        })
    }

    /// Caches an object, and adds it to this node's summary.
    pub fn store(&mut self, request: &Request) {
        let is_stored = self.cache.store(request, |evicted| {
            self.held.remove(&evicted);
        });
        if is_stored {
            self.held.insert(request.id);
            self.gossip.has_changes |= self.search.summaries.announce(request.id.0);
        }
    }
}
