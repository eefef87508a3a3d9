//! Routers, the links between them, and the shortest paths by round trip.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// A network of routers. Each direction of a connection is a link with a number of its own.
pub struct Graph {
    /// The links that leave each router.
    adjacent: Vec<Vec<Edge>>,
    link_count: usize,
}

/// A link from one router to a neighbour.
#[derive(Clone, Copy)]
struct Edge {
    to: usize,
    link: usize,
    rtt_ms: f64,
}

/// The shortest path from some source to one router: its length and its last step.
#[derive(Clone, Copy)]
pub struct ShortestPath {
    pub rtt_ms: f64,
    pub hops: u32,
    /// The router before this one, and the link from it.
    pub from: Option<(usize, usize)>,
}

impl Graph {
    pub fn new(routers: usize) -> Self {
        Self {
            adjacent: vec![Vec::new(); routers],
            link_count: 0,
        }
    }

    pub fn link_count(&self) -> usize {
        self.link_count
    }

    /// Connects two routers with a link in each direction.
    pub fn join(&mut self, a: usize, b: usize, rtt_ms: f64) {
        for (from, to) in [(a, b), (b, a)] {
            let link = self.link_count;
            self.adjacent[from].push(Edge { to, link, rtt_ms });
            self.link_count += 1;
        }
    }

    /// The shortest path to each router, by Dijkstra's algorithm. A router that cannot be reached
    /// has an infinite round trip.
    pub fn paths_from(&self, source: usize) -> Vec<ShortestPath> {
        let unreached = ShortestPath {
            rtt_ms: f64::INFINITY,
            hops: 0,
            from: None,
        };
        let mut paths = vec![unreached; self.adjacent.len()];
        paths[source].rtt_ms = 0.0;
        // The heap holds the bits of each round trip, which for floats that are not negative sort
        // as the values do.
        let mut frontier = BinaryHeap::from([Reverse((0, source))]);
        while let Some(Reverse((bits, router))) = frontier.pop() {
            let path = paths[router];
            // A shorter path has been found since this entry was pushed.
            if bits != path.rtt_ms.to_bits() {
                continue;
            }
            for edge in &self.adjacent[router] {
                let rtt_ms = path.rtt_ms + edge.rtt_ms;
                if rtt_ms < paths[edge.to].rtt_ms {
                    paths[edge.to] = ShortestPath {
                        rtt_ms,
                        hops: path.hops + 1,
                        from: Some((router, edge.link)),
                    };
                    frontier.push(Reverse((rtt_ms.to_bits(), edge.to)));
                }
            }
        }
        paths
    }
}
