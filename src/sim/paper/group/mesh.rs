//! The experiment's network: a random mesh of routers, some with a client and two with a server.

use std::collections::BTreeMap;

use rand::seq::index;
use rand::{Rng, RngExt};

use crate::overlay::placement::{Group, OriginId};
use crate::sim::network::Graph;
use crate::sim::paper::sim_group::{name_of, number_of};

pub const ROUTERS: usize = 35;
pub const CLIENTS: usize = 20;
pub const SERVERS: usize = 2;
/// Beyond those that connect the mesh. They give a router three links on average.
const SPARE_LINKS: usize = 18;

pub struct Mesh {
    pub clients: Vec<usize>,
    servers: Vec<usize>,
    /// `toward[b][a]` is the next router from a on the shortest path to b.
    toward: Vec<Vec<Option<usize>>>,
    /// How many shortest paths pass through each router.
    pub betweenness: Vec<usize>,
}

impl Mesh {
    pub fn new(random: &mut impl Rng) -> Self {
        let mut graph = Graph::new(ROUTERS);
        (1..ROUTERS).for_each(|router| graph.join(random.random_range(0..router), router, 1.0));
        for ends in std::iter::repeat_with(|| index::sample(random, ROUTERS, 2)).take(SPARE_LINKS) {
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
        let (servers, toward) = (
            clients.split_off(CLIENTS),
            (0..ROUTERS).map(hops_to).collect(),
        );
        let mut mesh = Self {
            clients,
            servers,
            toward,
            betweenness: Vec::new(),
        };
        let pairs = (0..ROUTERS).flat_map(|from| (0..ROUTERS).map(move |to| (from, to)));
        let passed: Vec<_> = pairs
            .flat_map(|(from, to)| mesh.path(from, to).skip(1).filter(move |&it| it != to))
            .collect();
        mesh.betweenness = (0..ROUTERS)
            .map(|router| passed.iter().filter(|&&it| it == router).count())
            .collect();
        mesh
    }

    fn path(&self, from: usize, to: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(from), move |&router| self.toward[to][router])
    }

    /// From a router to the one that a server is at, both included.
    pub fn way_to(&self, origin: OriginId, from: usize) -> impl Iterator<Item = usize> {
        self.path(from, self.servers[origin.0 as usize])
    }

    pub fn groups(&self, theta: u32) -> Vec<Group> {
        let form = |(origin, &root): (u64, &usize)| {
            let parent = |(router, next): (usize, &Option<usize>)| {
                Some((name_of(router), name_of((*next)?)))
            };
            let parents: BTreeMap<_, _> = self.toward[root]
                .iter()
                .enumerate()
                .filter_map(parent)
                .collect();
            let weight = |name: &_| Some(self.clients.contains(&number_of(name)).into());
            Group::form(OriginId(origin), &name_of(root), &parents, weight, theta)
        };
        (0..).zip(&self.servers).flat_map(form).collect()
    }
}
