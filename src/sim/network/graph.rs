//! Routers, the links between them, and the quickest paths.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub struct Graph {
    /// For each router: a neighbour, the link's number in that direction, and the link's round trip.
    adjacent: Vec<Vec<(usize, usize, f64)>>,
    links: usize,
}

/// The end of the quickest path from some source to one router.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub rtt_ms: f64,
    pub hops: u32,
    /// The router before this one, and the link from it.
    pub from: Option<(usize, usize)>,
}

impl Graph {
    pub fn new(routers: usize) -> Self {
        Self {
            adjacent: vec![Vec::new(); routers],
            links: 0,
        }
    }

    pub fn routers(&self) -> usize {
        self.adjacent.len()
    }

    /// Each direction counts as a link.
    pub fn links(&self) -> usize {
        self.links
    }

    pub fn join(&mut self, a: usize, b: usize, rtt_ms: f64) {
        self.adjacent[a].push((b, self.links, rtt_ms));
        self.adjacent[b].push((a, self.links + 1, rtt_ms));
        self.links += 2;
    }

    /// Dijkstra's algorithm. A router that cannot be reached is infinitely far.
    pub fn paths_from(&self, source: usize) -> Vec<Arrival> {
        let mut arrivals = vec![
            Arrival {
                rtt_ms: f64::INFINITY,
                hops: 0,
                from: None
            };
            self.routers()
        ];
        arrivals[source].rtt_ms = 0.0;
        // Floats that are not negative sort as their bits do.
        let mut frontier = BinaryHeap::from([Reverse((0, source))]);
        while let Some(Reverse((bits, router))) = frontier.pop() {
            let Arrival { rtt_ms, hops, .. } = arrivals[router];
            if bits != rtt_ms.to_bits() {
                continue;
            }
            for &(next, link, further) in &self.adjacent[router] {
                if rtt_ms + further < arrivals[next].rtt_ms {
                    arrivals[next] = Arrival {
                        rtt_ms: rtt_ms + further,
                        hops: hops + 1,
                        from: Some((router, link)),
                    };
                    frontier.push(Reverse((arrivals[next].rtt_ms.to_bits(), next)));
                }
            }
        }
        arrivals
    }
}
