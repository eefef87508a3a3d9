//! The experiment of the paper on group-based cooperative caching: 20 clients and two servers on a
//! mesh of 35 caching routers.

mod mesh;
mod objects;
mod schemes;

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::mesh::{CLIENTS, Mesh, SERVERS};
use self::objects::{OBJECTS_PER_SERVER, block_info};
use self::schemes::{AgeBased, Counts, Grouped, OnPath, Scheme};
use super::findings::{Findings, chart};
use super::runs::{Means, Progress, RunOptions};
use crate::sim::Table;
use crate::sim::zipf::Zipf;

const REQUESTS_PER_SECOND: u32 = 500 * CLIENTS as u32;
const INTEREST_BYTES: f64 = 215.0;
const DATA_BYTES: f64 = 4096.0;
const LINK_BITS_PER_SECOND: f64 = 100e6;
/// In percent of all objects.
const CACHES: [f64; 5] = [2.0, 5.0, 10.0, 15.0, 20.0];
const EXPONENTS: [f64; 4] = [0.7, 1.0, 1.3, 1.6];
const SECONDS: u32 = 20;
const RUNS: u32 = 5;
const SCHEMES: [(&str, Kind); 5] = [
    ("everywhere", Kind::Everywhere),
    ("Betw", Kind::Central),
    ("ABC", Kind::AgeBased),
    ("group, θ = 2", Kind::Grouped(2)),
    ("group, θ = 3", Kind::Grouped(3)),
];
/// θ, the cache, and the points of hit ratio that the paper gains over storing everywhere.
const PUBLISHED: [(u32, f64, f64); 3] = [(2, 2.0, 2.0), (2, 20.0, 6.0), (3, 20.0, 10.0)];

/// A caching scheme of the experiment.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Everywhere,
    /// Stores only at the router with the highest betweenness.
    Central,
    AgeBased,
    /// Our placement, with the group size θ.
    Grouped(u32),
}

/// An index into a run's results.
#[derive(Clone, Copy)]
enum Figure {
    /// Hits over look-ups at all routers, in percent.
    HitRatio,
    /// Requests that do not reach the server, in percent.
    OriginOffload,
    Hops,
    /// In microseconds.
    Latency,
    /// In Mbit/s over all links.
    Load,
    /// The bytes of directory updates in each 10,000 of the load.
    Updates,
}

/// Measures each [`Figure`] once. The first half of the time warms the caches.
fn run(&(kind, cache, exponent): &(Kind, f64, f64), seed: u64, seconds: u32) -> [f64; 6] {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let popularity = Zipf::new(OBJECTS_PER_SERVER as usize, exponent, 0.0);
    let mesh = Mesh::new(&mut random);
    let capacity = (cache / 100.0 * (SERVERS as u64 * OBJECTS_PER_SERVER) as f64) as u64;
    let mut scheme: Box<dyn Scheme> = match kind {
        Kind::Everywhere | Kind::Central => Box::new(OnPath::new(capacity, kind == Kind::Central)),
        Kind::AgeBased => Box::new(AgeBased::new(capacity, exponent)),
        Kind::Grouped(theta) => Box::new(Grouped::new(&mesh, capacity, theta)),
    };
    let total = u64::from(seconds) * u64::from(REQUESTS_PER_SECOND);
    let mut counts = Counts::default();
    for number in 0..total {
        if number == total / 2 {
            counts = Counts::default();
        }
        let object = random.random_range(0..SERVERS as u64) * OBJECTS_PER_SERVER
            + random.sample(&popularity);
        let edge = mesh.clients[random.random_range(0..CLIENTS)];
        let now = Duration::from_secs(number) / REQUESTS_PER_SECOND;
        counts.requests += 1;
        scheme.serve(&mesh, edge, &block_info(object), now, &mut counts);
    }
    let per_request = |count: u64| count as f64 / counts.requests as f64;
    let hops = per_request(counts.hops);
    let moves = per_request(counts.moves);
    let updates = per_request(counts.updates);
    let bytes = (hops + moves) * (INTEREST_BYTES + DATA_BYTES) + updates * INTEREST_BYTES;
    [
        100.0 * counts.hits as f64 / counts.lookups as f64,
        100.0 * per_request(counts.hits),
        hops,
        1e6 * hops * 8.0 * (INTEREST_BYTES + DATA_BYTES) / LINK_BITS_PER_SECOND,
        bytes * 8.0 * f64::from(REQUESTS_PER_SECOND) / 1e6,
        1e4 * updates * INTEREST_BYTES / bytes,
    ]
}

pub fn rerun(options: RunOptions, progress: Progress) -> Findings {
    let runs = options.runs.unwrap_or(RUNS) as usize;
    let seconds = options.seconds.unwrap_or(SECONDS);
    // Every cache size at the first exponent, and every other exponent at the first size.
    let mut settings = CACHES.map(|cache| (cache, EXPONENTS[0])).to_vec();
    settings.extend(EXPONENTS[1..].iter().map(|&exponent| (CACHES[0], exponent)));
    let points: Vec<_> = settings
        .into_iter()
        .flat_map(|(cache, exponent)| SCHEMES.map(|(_, kind)| (kind, cache, exponent)))
        .collect();
    let results = options.run_all(&points, runs, progress, |point, seed| {
        run(point, seed, seconds)
    });
    let means = Means::new(&points, &results);
    let mean =
        |figure: Figure, kind, cache| means.get((kind, cache, EXPONENTS[0]))[figure as usize];

    let by_cache = |title, unit, figure, schemes| {
        chart(
            [title, "cache in %", unit],
            &CACHES,
            schemes,
            |kind, cache| mean(figure, kind, cache),
        )
    };
    let charts = vec![
        by_cache("Hits over look-ups", "percent", Figure::HitRatio, &SCHEMES),
        by_cache(
            "Requests that spare the server",
            "percent",
            Figure::OriginOffload,
            &SCHEMES,
        ),
        by_cache(
            "Mean latency",
            "microseconds on the wire",
            Figure::Latency,
            &SCHEMES,
        ),
        by_cache(
            "Network load",
            "Mbit/s over all links",
            Figure::Load,
            &SCHEMES,
        ),
        by_cache(
            "Directory updates",
            "bytes in 10,000 of the load",
            Figure::Updates,
            &SCHEMES[3..],
        ),
        chart(
            [
                "Hits over look-ups, with a cache of 2%",
                "Zipf exponent",
                "percent",
            ],
            &EXPONENTS,
            &SCHEMES,
            |kind, exponent| means.get((kind, CACHES[0], exponent))[Figure::HitRatio as usize],
        ),
    ];

    let mut table = Table::new(["against storing everywhere", "paper", "ours"]);
    let gain = |figure, theta, cache| {
        mean(figure, Kind::Grouped(theta), cache) - mean(figure, Kind::Everywhere, cache)
    };
    for (theta, cache, published) in PUBLISHED {
        let ours = gain(Figure::HitRatio, theta, cache);
        table.add([
            format!("points of hit ratio, θ = {theta}, cache {cache}%"),
            format!("{published:+.0}"),
            format!("{ours:+.1}"),
        ]);
    }
    for cache in [CACHES[0], CACHES[4]] {
        let spared = gain(Figure::OriginOffload, 3, cache);
        table.add([
            &format!("points of requests that spare the server, θ = 3, cache {cache}%"),
            "-",
            &format!("{spared:+.1}"),
        ]);
        for (name, figure) in [
            ("hops and latency", Figure::Hops),
            ("network load", Figure::Load),
        ] {
            let change = 100.0 * gain(figure, 3, cache) / mean(figure, Kind::Everywhere, cache);
            table.add([
                &format!("{name}, θ = 3, cache {cache}%"),
                "lower",
                &format!("{change:+.1}%"),
            ]);
        }
    }
    let steep_hit_ratio =
        |kind| means.get((kind, CACHES[0], EXPONENTS[3]))[Figure::HitRatio as usize];
    let ours = steep_hit_ratio(Kind::Grouped(3)) - steep_hit_ratio(Kind::Everywhere);
    table.add([
        "points of hit ratio, θ = 3, Zipf 1.6",
        "higher",
        &format!("{ours:+.1}"),
    ]);
    let [two, three] = [2, 3].map(|theta| mean(Figure::Updates, Kind::Grouped(theta), CACHES[0]));
    table.add([
        "directory updates' share of the load, θ = 2 and 3",
        "rises",
        &format!("{:.2}%, {:.2}%", two / 100.0, three / 100.0),
    ]);
    Findings::with_tables(charts, table)
}
