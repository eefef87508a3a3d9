//! The experiment of "Content Delivery Network Based on MST Algorithm".
//!
//! Its 10 MB objects at 100 a second are 80 times what one of its links carries, so here objects do
//! not queue on links. The response time is that to the first byte, and link use is the load
//! offered.

use std::time::Duration;

use anyhow::Result;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::findings::{Findings, chart};
use super::runs::{Means, Progress, RunOptions};
use crate::config::{Detour, PlacementMode};
use crate::eviction::PolicyKind::{self, Fifo, HcLru, HcLruClassic, Lfu, Lru};
use crate::overlay::{DEFAULT_ALPHA, QueryMode, Relay};
use crate::sim::network::{Cluster, Overlay, Rules, Shape, Upstream, transit_stub};
use crate::sim::request::numbered;
use crate::sim::zipf::{Zipf, exponential};
use crate::sim::{Capacity, Request, Table};

const OBJECTS: u64 = 1000;
const OBJECTS_PER_NODE: u64 = 100;
const OBJECT_SIZE: u64 = 10_000_000;
/// Every point is the mean over this many networks. The paper runs for 5,000 s.
const NETWORKS: u32 = 10;
const SECONDS: u32 = 150;
/// The query deadline. It is long because the paper waits for every flood to finish.
const TIMEOUT: Duration = Duration::from_secs(2);

/// One combination of the experiment's parameters.
#[derive(Clone, Copy, PartialEq)]
struct Point {
    /// Whether the tree is the minimum spanning tree (MST), or that of shortest paths (SPT).
    is_spanning: bool,
    /// `None` caches nothing.
    policy: Option<PolicyKind>,
    alpha: f64,
    nodes: usize,
    clients: usize,
    rate: f64,
}

const SCRP: Point = Point {
    is_spanning: true,
    policy: Some(HcLruClassic),
    alpha: DEFAULT_ALPHA,
    nodes: 10,
    clients: 500,
    rate: 100.0,
};
const SCHEMES: [(&str, Point); 5] = [
    (
        "SPT",
        Point {
            is_spanning: false,
            policy: None,
            ..SCRP
        },
    ),
    (
        "MST",
        Point {
            policy: None,
            ..SCRP
        },
    ),
    (
        "SPT+LRU",
        Point {
            is_spanning: false,
            policy: Some(Lru),
            ..SCRP
        },
    ),
    (
        "MST+LRU",
        Point {
            policy: Some(Lru),
            ..SCRP
        },
    ),
    ("SCRP+HC_LRU", SCRP),
];
const POLICIES: [(&str, Point); 5] = [
    (
        "FIFO",
        Point {
            policy: Some(Fifo),
            ..SCRP
        },
    ),
    (
        "LRU",
        Point {
            policy: Some(Lru),
            ..SCRP
        },
    ),
    (
        "LFU",
        Point {
            policy: Some(Lfu),
            ..SCRP
        },
    ),
    ("HC_LRU", SCRP),
    (
        "our hc-lru",
        Point {
            policy: Some(HcLru),
            ..SCRP
        },
    ),
];

/// An index into a run's results.
#[derive(Clone, Copy)]
enum Figure {
    ResponseTime,
    LinkUse,
    HitRatio,
}

/// The description of a chart: one figure, measured for each line while one parameter varies.
struct Sweep {
    figure: Figure,
    lines: &'static [(&'static str, Point)],
    x_name: &'static str,
    xs: &'static [f64],
    vary: fn(Point, f64) -> Point,
}

const BY_RATE: Sweep = Sweep {
    figure: Figure::ResponseTime,
    lines: &SCHEMES,
    x_name: "requests a second",
    xs: &[60.0, 80.0, 100.0],
    vary: |point, rate| Point { rate, ..point },
};
const SWEEPS: [Sweep; 6] = [
    Sweep {
        lines: &[SCHEMES[4]],
        x_name: "alpha",
        xs: &[0.0, 0.2, 0.4, 0.6, 0.8, 1.0],
        vary: |point, alpha| Point { alpha, ..point },
        ..BY_RATE
    },
    Sweep {
        figure: Figure::HitRatio,
        lines: &POLICIES,
        ..BY_RATE
    },
    Sweep {
        x_name: "nodes",
        xs: &[4.0, 7.0, 10.0, 20.0],
        vary: |point, nodes| Point {
            nodes: nodes as usize,
            ..point
        },
        ..BY_RATE
    },
    Sweep {
        x_name: "clients",
        xs: &[100.0, 500.0, 1000.0],
        vary: |point, clients| Point {
            clients: clients as usize,
            ..point
        },
        ..BY_RATE
    },
    BY_RATE,
    Sweep {
        figure: Figure::LinkUse,
        ..BY_RATE
    },
];

impl Point {
    /// Measures each [`Figure`] on one network.
    fn run(self, seed: u64, seconds: u32) -> Result<[f64; 3]> {
        let topology = transit_stub(self.nodes, seed)?;
        let origin = 0;
        let shape = if self.is_spanning {
            Shape::Spanning(self.alpha)
        } else {
            Shape::ShortestPathsTo(origin)
        };
        let (upstream, capacity) = match self.policy {
            Some(_) => (Upstream::Search(QueryMode::Flood), OBJECTS_PER_NODE),
            None => (Upstream::Origin, 0),
        };
        let rules = Rules {
            upstream,
            placement: PlacementMode::Edge,
            detour: Detour::Share(0.0),
            policy: self.policy.unwrap_or(Lru),
            lifetime: Duration::ZERO,
            capacity: Capacity::Objects(capacity),
            deadline: TIMEOUT..=TIMEOUT,
            relay: Relay::Tree,
            origin,
            origin_delay: Duration::ZERO,
            bits_a_second: 100e6,
            window: Duration::from_secs(10),
            as_published: true,
        };
        let overlay = Overlay::new(&topology, shape);
        let mut cluster = Cluster::new(&topology, &overlay, rules);
        // Each node starts with one of ten interleaved parts of the library.
        let parts = OBJECTS / OBJECTS_PER_NODE;
        for site in 0..self.nodes {
            for index in 0..OBJECTS_PER_NODE {
                let id = numbered(index * parts + site as u64 % parts);
                cluster.store(site, &Request::new(Duration::ZERO, id, OBJECT_SIZE));
            }
        }
        cluster.begin();

        let mut random = Xoshiro256PlusPlus::seed_from_u64(!seed);
        let routers = topology.nearest_sites();
        let clients: Vec<_> = (0..self.clients)
            .map(|_| routers[random.random_range(0..routers.len())])
            .collect();
        let popularity = Zipf::new(OBJECTS as usize, 0.8, 5.0);
        let mut total_client_rtt_ms = 0.0;
        while cluster.now().as_secs() < seconds.into() {
            let time =
                cluster.now() + Duration::from_secs_f64(exponential(&mut random) / self.rate);
            let (site, rtt_ms) = clients[random.random_range(0..clients.len())];
            total_client_rtt_ms += rtt_ms;
            cluster.view(
                site,
                Request::new(time, numbered(random.sample(&popularity)), OBJECT_SIZE),
            );
        }
        let report = cluster.finish();
        let response_ms = report.first_byte_ms.mean + total_client_rtt_ms / report.requests as f64;
        Ok([
            response_ms,
            report.peak_link_use,
            100.0 * report.local_hit_ratio,
        ])
    }
}

pub fn rerun(options: RunOptions, progress: Progress) -> Result<Findings> {
    let mut points = Vec::new();
    for sweep in SWEEPS {
        for &(_, base) in sweep.lines {
            for &x in sweep.xs {
                let point = (sweep.vary)(base, x);
                if !points.contains(&point) {
                    points.push(point);
                }
            }
        }
    }
    let networks = options.runs.unwrap_or(NETWORKS) as usize;
    let seconds = options.seconds.unwrap_or(SECONDS);
    let runs = options.run_all(&points, networks, progress, |point, seed| {
        point.run(seed, seconds)
    });
    let means = Means::new(&points, &runs.into_iter().collect::<Result<Vec<_>>>()?);
    let mean = |figure: Figure, point: Point| means.get(point)[figure as usize];
    let charts = SWEEPS.map(|sweep| {
        let (title, y_name) = match sweep.figure {
            Figure::ResponseTime => ("Mean response time", "milliseconds"),
            Figure::LinkUse => ("Peak link use", "load offered, in links of 100 Mbit/s"),
            Figure::HitRatio => ("Hit ratio at the client's node", "percent"),
        };
        chart(
            [title, sweep.x_name, y_name],
            sweep.xs,
            sweep.lines,
            |point, x| mean(sweep.figure, (sweep.vary)(point, x)),
        )
    });
    let summary = format!(
        "The paper's figures are lost in our copy; its findings are not.\n{}",
        claims(mean)
    );
    Ok(Findings::with_tables(charts.into(), summary))
}

/// A table of the paper's findings beside ours.
fn claims(mean: impl Fn(Figure, Point) -> f64) -> Table {
    // The two candidates with the lowest figure; with a sign of −1, the highest.
    let best = |candidates: Vec<(String, Point)>, figure, sign: f64| {
        let mut scored: Vec<_> = candidates
            .into_iter()
            .map(|(name, point)| (mean(figure, point), name))
            .collect();
        scored.sort_by(|a, b| (sign * a.0).total_cmp(&(sign * b.0)));
        let (first, winner) = &scored[0];
        let (second, runner_up) = &scored[1];
        format!("{winner} ({first:.1}), then {runner_up} ({second:.1})")
    };
    let named = |lines: &[(&str, Point)]| {
        lines
            .iter()
            .map(|&(name, point)| (name.to_owned(), point))
            .collect()
    };
    let alphas = SWEEPS[0]
        .xs
        .iter()
        .map(|&alpha| (alpha.to_string(), Point { alpha, ..SCRP }))
        .collect();
    let gain = 1.0
        - mean(Figure::ResponseTime, Point { nodes: 20, ..SCRP })
            / mean(Figure::ResponseTime, SCRP);
    let mut table = Table::new(["finding", "paper", "ours"]);
    table.add([
        "best alpha",
        "0.8",
        &best(alphas, Figure::ResponseTime, 1.0),
    ]);
    table.add([
        "best hit ratio of its four policies",
        "HC_LRU",
        &best(named(&POLICIES[..4]), Figure::HitRatio, -1.0),
    ]);
    table.add([
        "least response time",
        "SCRP+HC_LRU",
        &best(named(&SCHEMES), Figure::ResponseTime, 1.0),
    ]);
    table.add([
        "least peak link use",
        "SCRP+HC_LRU",
        &best(named(&SCHEMES), Figure::LinkUse, 1.0),
    ]);
    table.add([
        "response time saved from 10 to 20 nodes",
        "next to none",
        &format!("{:.0}%", 100.0 * gain),
    ]);
    table
}
