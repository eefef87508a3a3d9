//! A tree over a topology, with each site's routing table as a manager would push it.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::graph::Graph;
use super::topology::Topology;
use crate::overlay::{Network, NodeName, Table, Tree};

/// Subtracted from each round trip, so that of two equally short paths, the one through more sites
/// wins.
const TIE_BREAK_MS: f64 = 1e-6;

/// The kind of tree that joins the sites.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    /// The minimum spanning tree, with this share of delay in a link's weight.
    Spanning(f64),
    /// The shortest path from every site to this one.
    ShortestPathsTo(usize),
}

/// The tree that joins the sites, as routing tables and round trips along it.
pub struct Overlay {
    pub tables: Vec<Table>,
    /// For each site, the round trip along the tree to each other node.
    tree_rtt_ms: Vec<BTreeMap<NodeName, f64>>,
    names: Vec<NodeName>,
    sites: HashMap<NodeName, usize>,
}

impl Overlay {
    pub fn new(topology: &Topology, shape: Shape) -> Self {
        let names = topology.names.clone();
        let mut network = Network::default();
        let mut add =
            |a: usize, b: usize| network.add(&names[a], &names[b], topology.measurement(a, b));
        let pairs = (0..names.len()).flat_map(|a| (0..a).map(move |b| (a, b)));
        let alpha = match shape {
            Shape::Spanning(alpha) => {
                for (a, b) in pairs {
                    add(a, b);
                }
                alpha
            }
            Shape::ShortestPathsTo(root) => {
                let mut graph = Graph::new(names.len());
                for (a, b) in pairs {
                    graph.join(a, b, (topology.rtt_ms(a, b) - TIE_BREAK_MS).max(0.0));
                }
                // The network gets only the links of these paths, so they are its spanning tree.
                for (site, path) in graph.paths_from(root).into_iter().enumerate() {
                    if let Some((parent, _)) = path.from {
                        add(site, parent);
                    }
                }
                1.0
            }
        };
        let sites: HashMap<_, _> = names.iter().cloned().zip(0..).collect();
        let tree = Tree::spanning(&network, alpha);
        let mut paths: Vec<_> = tree.paths().collect();
        paths.sort_by_cached_key(|(name, ..)| sites[*name]);
        let (tables, tree_rtt_ms) = paths
            .into_iter()
            .map(|(_, table, round_trips)| (table, round_trips))
            .unzip();
        Self {
            tables,
            tree_rtt_ms,
            names,
            sites,
        }
    }

    pub fn site(&self, name: &NodeName) -> usize {
        self.sites[name]
    }

    /// The round trip between two sites along the tree.
    pub fn rtt_ms(&self, from: usize, to: usize) -> Option<f64> {
        self.tree_rtt_ms[from].get(&self.names[to]).copied()
    }

    /// The sites along the tree, both ends included.
    pub fn path(&self, from: usize, to: usize) -> Vec<usize> {
        let next = |&site: &usize| {
            self.tables[site]
                .next_hop(&self.names[to])
                .map(|hop| self.site(hop))
        };
        std::iter::successors(Some(from), next).collect()
    }
}
