//! The experiment's network: a random mesh of routers, some with a client and two with a server.

use std::collections::BTreeMap;

use rand::seq::index;
use rand::{Rng, RngExt};

use crate::overlay::placement::{Group, OriginId};
use crate::sim::network::Graph;
use crate::sim::paper::sim_group::{node_name, node_number};

pub const ROUTERS: usize = 35;
pub const CLIENTS: usize = 20;
pub const SERVERS: usize = 2;
/// Links beyond those that connect the mesh. They give a router three links on average.
const SPARE_LINKS: usize = 18;

/// A random network of routers, with its shortest paths.
pub struct Mesh {
    /// The router of each client.
    pub clients: Vec<usize>,
    /// The router of each server.
    servers: Vec<usize>,
    /// `next_hop[b][a]` is the next router from a on the shortest path to b.
    next_hop: Vec<Vec<Option<usize>>>,
    /// How many shortest paths pass through each router.
    pub betweenness: Vec<usize>,
}

impl Mesh {
    pub fn new(random: &mut impl Rng) -> Self {
        let mut graph = Graph::new(ROUTERS);
        for router in 1..ROUTERS {
            graph.join(random.random_range(0..router), router, 1.0);
        }
        for _ in 0..SPARE_LINKS {
            let ends = index::sample(random, ROUTERS, 2);
            graph.join(ends.index(0), ends.index(1), 1.0);
        }
        let hops_to = |router| {
            graph
                .paths_from(router)
                .iter()
                .map(|it| it.from.map(|(next, _)| next))
                .collect()
        };
        let mut clients = index::sample(random, ROUTERS, CLIENTS + SERVERS).into_vec();
        let servers = clients.split_off(CLIENTS);
        let mut mesh = Self {
            clients,
            servers,
            next_hop: (0..ROUTERS).map(hops_to).collect(),
            betweenness: Vec::new(),
        };
        mesh.betweenness = mesh.count_betweenness();
        mesh
    }

    fn count_betweenness(&self) -> Vec<usize> {
        let mut counts = vec![0; ROUTERS];
        for from in 0..ROUTERS {
            for to in 0..ROUTERS {
                for router in self.path(from, to) {
                    if router != from && router != to {
                        counts[router] += 1;
                    }
                }
            }
        }
        counts
    }

    fn path(&self, from: usize, to: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(from), move |&router| self.next_hop[to][router])
    }

    /// The routers from `from` to the one that an origin's server is at, both included.
    pub fn path_to_server(&self, origin: OriginId, from: usize) -> impl Iterator<Item = usize> {
        self.path(from, self.servers[origin.0 as usize])
    }

    /// Forms the groups of `theta` clients on each server's tree of shortest paths.
    pub fn groups(&self, theta: u32) -> Vec<Group> {
        let form = |(origin, &root): (u64, &usize)| {
            let parent = |(router, next): (usize, &Option<usize>)| {
                Some((node_name(router), node_name((*next)?)))
            };
            let parents: BTreeMap<_, _> = self.next_hop[root]
                .iter()
                .enumerate()
                .filter_map(parent)
                .collect();
            let weight = |name: &_| Some(self.clients.contains(&node_number(name)).into());
            Group::form(OriginId(origin), &node_name(root), &parents, weight, theta)
        };
        (0..).zip(&self.servers).flat_map(form).collect()
    }
}
