//! The state of a simulated cluster.

use std::time::Duration;

use foldhash::HashMap;

use super::block_state;
use super::events::EventQueue;
use super::links::Links;
use super::node::{Event, Node};
use super::report::Counts;
use super::scheme::Rules;
use super::topology::Topology;
use super::tree::Overlay;
use crate::eviction::EntryId;
use crate::overlay::QueryId;
use crate::sim::Request;

/// The state of one run: the nodes, the links between them, the pending events and the counts. A
/// node is identified by its *site*, which is its index in the topology.
pub struct Cluster<'a> {
    pub(super) topology: &'a Topology,
    pub(super) overlay: &'a Overlay,
    pub(super) rules: Rules,
    pub(super) nodes: Vec<Node>,
    /// Each event, with the site that handles it.
    pub(super) events: EventQueue<(usize, Event)>,
    pub(super) links: Links,
    pub(super) counts: Counts,
    /// When the measurement began, while it lasts. Outside it, nodes send no summaries, and only
    /// those of a pool ask their peers.
    pub(super) measuring_since: Option<Duration>,
    /// The object that each running query is for.
    pub(super) queries: HashMap<QueryId, EntryId>,
    pub(super) last_query_id: u64,
    /// Each object's owner under consistent hashing, remembered because it is slow to compute.
    pub(super) owners: HashMap<EntryId, usize>,
    pub(super) placements_ticked_at: Duration,
    /// Under `budget`, the last request for each object, with which a node prefetches it.
    pub(super) requested: HashMap<EntryId, Request>,
}

impl<'a> Cluster<'a> {
    pub fn new(topology: &'a Topology, overlay: &'a Overlay, rules: Rules) -> Self {
        let groups = block_state::groups(topology, overlay, &rules);
        let nodes = (0..topology.sites())
            .map(|site| Node::new(topology, overlay, &groups, &rules, site))
            .collect();
        let links = Links::new(topology.link_count(), rules.bits_a_second, rules.window);
        Self {
            topology,
            overlay,
            rules,
            nodes,
            events: EventQueue::new(),
            links,
            counts: Counts::default(),
            measuring_since: None,
            queries: HashMap::default(),
            last_query_id: 0,
            owners: HashMap::default(),
            placements_ticked_at: Duration::ZERO,
            requested: HashMap::default(),
        }
    }

    pub fn now(&self) -> Duration {
        self.events.now
    }

    /// Puts an object in a node's cache.
    pub fn store(&mut self, site: usize, request: &Request) {
        self.nodes[site].store(request);
    }

    /// Schedules an event for the node at `site`, `delay` from now.
    pub(super) fn schedule(&mut self, delay: Duration, site: usize, event: Event) {
        self.events.add(delay, (site, event));
    }
}
