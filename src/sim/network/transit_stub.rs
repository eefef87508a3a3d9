//! Generates a network in the transit-stub shape of GT-ITM: a few backbones, from each of whose
//! routers hang small local networks.

use anyhow::Result;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::index;
use rand::{RngExt, SeedableRng};

use super::graph::Graph;
use super::topology::Topology;

const TRANSITS: usize = 4;
const ROUTERS_A_TRANSIT: usize = 4;
const ROUTERS_A_STUB: usize = 6;
const LEAST_STUBS_A_ROUTER: usize = 2;
/// The sides of the squares in which things are scattered, in milliseconds of round trip.
const WORLD: f64 = 120.0;
const TRANSIT: f64 = 30.0;
const AROUND_A_ROUTER: f64 = 10.0;
const STUB: f64 = 2.0;
const RTT_A_LINK: f64 = 0.2;
/// The chance of each link in a domain beyond those that connect it.
const SPARE_LINK: f64 = 0.3;

type Point = [f64; 2];

struct Builder {
    random: Xoshiro256PlusPlus,
    graph: Graph,
    places: Vec<Point>,
}

/// The sites are at routers of the stubs, chosen at random. Up to 192 sites, one seed gives one network.
pub fn transit_stub(sites: usize, seed: u64) -> Result<Topology> {
    let backbone = TRANSITS * ROUTERS_A_TRANSIT;
    let stubs = backbone
        * sites
            .div_ceil(backbone * ROUTERS_A_STUB)
            .max(LEAST_STUBS_A_ROUTER);
    let graph = Graph::new(backbone + stubs * ROUTERS_A_STUB);
    let mut builder = Builder {
        random: Xoshiro256PlusPlus::seed_from_u64(seed),
        graph,
        places: Vec::new(),
    };
    for transit in 0..TRANSITS {
        let centre = builder.near([0.0; 2], WORLD);
        builder.domain(centre, TRANSIT, ROUTERS_A_TRANSIT);
        for other in 0..transit {
            let [a, b] = [transit, other].map(|at| {
                at * ROUTERS_A_TRANSIT + builder.random.random_range(0..ROUTERS_A_TRANSIT)
            });
            builder.join(a, b);
        }
    }
    for uplink in (0..backbone).cycle().take(stubs) {
        let (centre, first) = (
            builder.near(builder.places[uplink], AROUND_A_ROUTER),
            builder.places.len(),
        );
        builder.domain(centre, STUB, ROUTERS_A_STUB);
        builder.join(uplink, first);
    }
    let routers = index::sample(
        &mut builder.random,
        stubs * ROUTERS_A_STUB,
        stubs * ROUTERS_A_STUB,
    );
    let site = |(number, router)| (format!("n{number}").as_str().into(), backbone + router);
    Topology::of_graph(
        &builder.graph,
        routers
            .into_iter()
            .take(sites)
            .enumerate()
            .map(site)
            .collect(),
    )
}

impl Builder {
    fn near(&mut self, centre: Point, side: f64) -> Point {
        centre.map(|middle| middle + side * (self.random.random::<f64>() - 0.5))
    }

    fn join(&mut self, a: usize, b: usize) {
        let ([ax, ay], [bx, by]) = (self.places[a], self.places[b]);
        self.graph.join(a, b, RTT_A_LINK + (ax - bx).hypot(ay - by));
    }

    fn domain(&mut self, centre: Point, side: f64, routers: usize) {
        let first = self.places.len();
        for router in first..first + routers {
            let place = self.near(centre, side);
            self.places.push(place);
            let parent = self.random.random_range(first..router.max(first + 1));
            for earlier in first..router {
                if earlier == parent || self.random.random_bool(SPARE_LINK) {
                    self.join(earlier, router);
                }
            }
        }
    }
}
