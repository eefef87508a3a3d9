//! Generates a network in the transit-stub shape of GT-ITM: a few backbones (*transit domains*),
//! with small local networks (*stub domains*) attached to each of their routers.

use anyhow::Result;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::index;
use rand::{RngExt, SeedableRng};

use super::graph::Graph;
use super::topology::Topology;

const TRANSITS: usize = 4;
const ROUTERS_PER_TRANSIT: usize = 4;
const ROUTERS_PER_STUB: usize = 6;
const MIN_STUBS_PER_ROUTER: usize = 2;
/// The side of the square over which transit domains are scattered. Like all distances here, it is
/// in milliseconds of round trip.
const WORLD_SIDE: f64 = 120.0;
/// The side of the square that holds a transit domain's routers.
const TRANSIT_SIDE: f64 = 30.0;
/// The side of the square around a backbone router that holds the centres of its stub domains.
const UPLINK_SIDE: f64 = 10.0;
/// The side of the square that holds a stub domain's routers.
const STUB_SIDE: f64 = 2.0;
/// What each link adds to the distance between its ends.
const BASE_LINK_RTT_MS: f64 = 0.2;
/// The chance of each link in a domain beyond those that connect it.
const EXTRA_LINK_PROBABILITY: f64 = 0.3;

/// A position on the plane.
type Point = [f64; 2];

/// A network under construction, with the position of each router placed so far.
struct Builder {
    random: Xoshiro256PlusPlus,
    graph: Graph,
    positions: Vec<Point>,
}

/// Generates a network whose sites are at randomly chosen routers of the stub domains. For up to
/// 192 sites, the routers and links depend only on the seed.
pub fn transit_stub(sites: usize, seed: u64) -> Result<Topology> {
    let backbone = TRANSITS * ROUTERS_PER_TRANSIT;
    let stubs_per_router = sites
        .div_ceil(backbone * ROUTERS_PER_STUB)
        .max(MIN_STUBS_PER_ROUTER);
    let stubs = backbone * stubs_per_router;
    let stub_routers = stubs * ROUTERS_PER_STUB;
    let graph = Graph::new(backbone + stub_routers);
    let mut builder = Builder {
        random: Xoshiro256PlusPlus::seed_from_u64(seed),
        graph,
        positions: Vec::new(),
    };
    for transit in 0..TRANSITS {
        let centre = builder.random_point([0.0; 2], WORLD_SIDE);
        builder.add_domain(centre, TRANSIT_SIDE, ROUTERS_PER_TRANSIT);
        for other in 0..transit {
            let a = builder.random_router_of(transit);
            let b = builder.random_router_of(other);
            builder.join(a, b);
        }
    }
    for uplink in (0..backbone).cycle().take(stubs) {
        let centre = builder.random_point(builder.positions[uplink], UPLINK_SIDE);
        let first = builder.positions.len();
        builder.add_domain(centre, STUB_SIDE, ROUTERS_PER_STUB);
        builder.join(uplink, first);
    }
    let shuffled = index::sample(&mut builder.random, stub_routers, stub_routers);
    let site = |(number, router)| (format!("n{number}").as_str().into(), backbone + router);
    let sites = shuffled
        .into_iter()
        .take(sites)
        .enumerate()
        .map(site)
        .collect();
    Topology::of_graph(&builder.graph, sites)
}

impl Builder {
    /// A random point in the square with this centre and side.
    fn random_point(&mut self, centre: Point, side: f64) -> Point {
        centre.map(|middle| middle + side * (self.random.random::<f64>() - 0.5))
    }

    fn random_router_of(&mut self, transit: usize) -> usize {
        transit * ROUTERS_PER_TRANSIT + self.random.random_range(0..ROUTERS_PER_TRANSIT)
    }

    fn join(&mut self, a: usize, b: usize) {
        let [ax, ay] = self.positions[a];
        let [bx, by] = self.positions[b];
        self.graph
            .join(a, b, BASE_LINK_RTT_MS + (ax - bx).hypot(ay - by));
    }

    /// Scatters routers over a square, and joins them by a random tree and some extra links.
    fn add_domain(&mut self, centre: Point, side: f64, routers: usize) {
        let first = self.positions.len();
        for router in first..first + routers {
            let position = self.random_point(centre, side);
            self.positions.push(position);
            let parent = self.random.random_range(first..router.max(first + 1));
            for earlier in first..router {
                if earlier == parent || self.random.random_bool(EXTRA_LINK_PROBABILITY) {
                    self.join(earlier, router);
                }
            }
        }
    }
}
