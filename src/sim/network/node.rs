//! A simulated node, and the events that it handles.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::block_state::{Blocks, window};
use super::pool_state::Pool;
use super::scheme::Rules;
use super::topology::{Hop, Topology};
use super::tree::Overlay;
use crate::config::{PlacementMode, PolicyKind};
use crate::eviction::{EntryId, Worth};
use crate::overlay::placement::Group;
use crate::overlay::pool::Forwarded;
use crate::overlay::{Epoch, FillSource, Message, OriginDelay, Search, Summary};
use crate::plan::{HomeResult, ModelMiss, PeerRole};
use crate::sim::Request;
use crate::sim::cache::Cache;

/// The state of the node at one site.
pub(super) struct Node {
    /// Where blocks are placed, this is only the window.
    cache: Cache,
    /// The objects in the cache. Checking this set does not count as a reference.
    pub held: HashSet<EntryId>,
    pub fills: HashMap<EntryId, Fill>,
    pub search: Search<()>,
    pub gossip: Gossip,
    pub origin_delay: OriginDelay,
    pub pool: Option<Pool>,
    pub blocks: Option<Blocks>,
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
    /// The sites whose fetches are waiting for this node's copy, each with what it asked this node as.
    pub followers: Vec<(usize, PeerRole)>,
    /// Present if a peer's request to this node as the home began the fill.
    pub forwarded: Option<Forwarded>,
    pub worth: Worth,
    /// What the home that this node asked has said.
    pub home: Option<HomeResult>,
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
    Fetch {
        from: usize,
        request: Request,
        role: PeerRole,
    },
    /// A node that this one tried to fetch an object from cannot supply it.
    FetchRefused { from: usize, id: EntryId },
    /// The first byte of an object for this node has reached the next link on its path.
    Data {
        request: Request,
        /// The links still to cross, last first. It is empty once the byte has arrived.
        remaining: Vec<Hop>,
    },
    /// It is time to look for changes in the nearest peers' summaries.
    PingTimer,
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
    pub fn new(
        topology: &Topology,
        overlay: &Overlay,
        groups: &[Group],
        rules: &Rules,
        site: usize,
    ) -> Self {
        let name = &topology.names[site];
        let mut search = Search::new(name.clone());
        search.install_table(Epoch(1), &overlay.tables[site]);
        let mut cache = Cache::new(rules.policy, rules.capacity, rules.lifetime);
        let mut pool = None;
        if rules.placement == PlacementMode::Pool {
            cache = cache.by_worth();
            pool = Some(Pool::new(topology, overlay, rules, site));
        } else if rules.placement.places_blocks() {
            cache = Cache::new(PolicyKind::Lru, window(rules.capacity), rules.lifetime);
        }
        Self {
            cache,
            held: HashSet::default(),
            fills: HashMap::default(),
            search,
            gossip: Gossip::default(),
            origin_delay: OriginDelay::default(),
            pool,
            blocks: Blocks::new(name, &topology.names, groups, rules),
        }
    }

    fn keeps_block(&self, id: EntryId) -> bool {
        self.blocks
            .as_ref()
            .is_some_and(|blocks| blocks.kept.contains_key(&id))
    }

    /// Whether the node has an object. This counts as no reference.
    pub fn has(&self, id: EntryId) -> bool {
        self.held.contains(&id) || self.keeps_block(id)
    }

    /// Counts a reference to an object, and tells whether it is a hit.
    pub fn look_up(&mut self, request: &Request) -> bool {
        self.keeps_block(request.id)
            || self.cache.look_up(request, |evicted| {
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
            self.announce(request.id);
        }
    }

    pub fn announce(&mut self, id: EntryId) {
        match &mut self.pool {
            Some(pool) => pool.feed.add(id.0),
            None => self.gossip.has_changes |= self.search.summaries.announce(id.0),
        }
    }
}
