//! The experiment of the paper on group-based cooperative caching: 20 clients and two servers on a mesh
//! of 35 caching routers.

mod mesh;
mod schemes;

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use self::mesh::{CLIENTS, Mesh, SERVERS};
use self::schemes::{Aged, Counts, Grouped, OnPath, Scheme};
use super::{Advance, Extent, Findings, Means, chart};
use crate::overlay::placement::{Block, BlockInfo, OriginId};
use crate::sim::Table;
use crate::sim::zipf::Zipf;

const OBJECTS_A_SERVER: u64 = 5000;
const REQUESTS_A_SECOND: u32 = 500 * CLIENTS as u32;
const INTEREST_BYTES: f64 = 215.0;
const DATA_BYTES: f64 = 4096.0;
const LINK_BITS_A_SECOND: f64 = 100e6;
/// In percent of all objects.
const CACHES: [f64; 5] = [2.0, 5.0, 10.0, 15.0, 20.0];
const EXPONENTS: [f64; 4] = [0.7, 1.0, 1.3, 1.6];
const SECONDS: u32 = 20;
const RUNS: u32 = 5;
const SCHEMES: [(&str, Kind); 5] = [
    ("everywhere", Kind::Everywhere),
    ("Betw", Kind::Central),
    ("ABC", Kind::Aged),
    ("group, θ = 2", Kind::Grouped(2)),
    ("group, θ = 3", Kind::Grouped(3)),
];
/// θ, the cache, and the points of hit ratio that the paper gains over storing everywhere.
const PUBLISHED: [(u32, f64, f64); 3] = [(2, 2.0, 2.0), (2, 20.0, 6.0), (3, 20.0, 10.0)];

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Everywhere,
    Central,
    Aged,
    Grouped(u32),
}

#[derive(Clone, Copy)]
enum Figure {
    HitRatio,
    Spared,
    Hops,
    Latency,
    Load,
    Notices,
}

fn parcel_of(object: u64) -> BlockInfo {
    let (block, origin) = (
        Block {
            title: object,
            number: 0,
        },
        OriginId(object / OBJECTS_A_SERVER),
    );
    BlockInfo {
        block,
        size: 1,
        blocks: 1,
        origin,
        is_portable: true,
    }
}

/// The first half of the time warms the caches.
fn run(&(kind, cache, exponent): &(Kind, f64, f64), seed: u64, seconds: u32) -> [f64; 6] {
    let (mut random, popularity) = (
        Xoshiro256PlusPlus::seed_from_u64(seed),
        Zipf::new(OBJECTS_A_SERVER as usize, exponent, 0.0),
    );
    let (mesh, capacity) = (
        Mesh::new(&mut random),
        (cache / 100.0 * (SERVERS as u64 * OBJECTS_A_SERVER) as f64) as u64,
    );
    let mut scheme: Box<dyn Scheme> = match kind {
        Kind::Everywhere | Kind::Central => Box::new(OnPath::new(capacity, kind == Kind::Central)),
        Kind::Aged => Box::new(Aged::new(capacity, exponent)),
        Kind::Grouped(theta) => Box::new(Grouped::new(&mesh, capacity, theta)),
    };
    let (all, mut counts) = (
        u64::from(seconds) * u64::from(REQUESTS_A_SECOND),
        Counts::default(),
    );
    for number in 0..all {
        counts = if number == all / 2 {
            Counts::default()
        } else {
            counts
        };
        let object =
            random.random_range(0..SERVERS as u64) * OBJECTS_A_SERVER + random.sample(&popularity);
        let (edge, now) = (
            mesh.clients[random.random_range(0..CLIENTS)],
            Duration::from_secs(number) / REQUESTS_A_SECOND,
        );
        counts.requests += 1;
        scheme.serve(&mesh, edge, &parcel_of(object), now, &mut counts);
    }
    let Counts {
        requests,
        lookups,
        hits,
        hops,
        moves,
        notices,
    } = counts;
    let [hits_each, hops, moves, notices] =
        [hits, hops, moves, notices].map(|count| count as f64 / requests as f64);
    let bytes = (hops + moves) * (INTEREST_BYTES + DATA_BYTES) + notices * INTEREST_BYTES;
    [
        100.0 * hits as f64 / lookups as f64,
        100.0 * hits_each,
        hops,
        1e6 * hops * 8.0 * (INTEREST_BYTES + DATA_BYTES) / LINK_BITS_A_SECOND,
        bytes * 8.0 * f64::from(REQUESTS_A_SECOND) / 1e6,
        1e4 * notices * INTEREST_BYTES / bytes,
    ]
}

pub fn rerun(extent: Extent, advance: Advance) -> Findings {
    let (count, seconds) = (
        extent.runs.unwrap_or(RUNS) as usize,
        extent.seconds.unwrap_or(SECONDS),
    );
    let settings = CACHES
        .map(|cache| (cache, EXPONENTS[0]))
        .into_iter()
        .chain(EXPONENTS[1..].iter().map(|&it| (CACHES[0], it)));
    let points: Vec<_> = settings
        .flat_map(|(cache, exponent)| SCHEMES.map(|(_, kind)| (kind, cache, exponent)))
        .collect();
    let means = Means::new(
        &points,
        &extent.run_all(&points, count, advance, |point, seed| {
            run(point, seed, seconds)
        }),
    );
    let of = |figure: Figure, kind, cache| means.of((kind, cache, EXPONENTS[0]))[figure as usize];

    let by_cache = |title, unit, figure, schemes| {
        chart(
            [title, "cache in %", unit],
            &CACHES,
            schemes,
            |kind, cache| of(figure, kind, cache),
        )
    };
    let charts = vec![
        by_cache("Hits over look-ups", "percent", Figure::HitRatio, &SCHEMES),
        by_cache(
            "Requests that spare the server",
            "percent",
            Figure::Spared,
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
            "Notices",
            "bytes in 10,000 of the load",
            Figure::Notices,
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
            |kind, exponent| means.of((kind, CACHES[0], exponent))[Figure::HitRatio as usize],
        ),
    ];

    let mut table = Table::new(["against storing everywhere", "paper", "ours"]);
    let gain = |figure, theta, cache| {
        of(figure, Kind::Grouped(theta), cache) - of(figure, Kind::Everywhere, cache)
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
        let spared = gain(Figure::Spared, 3, cache);
        table.add([
            &format!("points of requests that spare the server, θ = 3, cache {cache}%"),
            "-",
            &format!("{spared:+.1}"),
        ]);
        for (name, figure) in [
            ("hops and latency", Figure::Hops),
            ("network load", Figure::Load),
        ] {
            let change = 100.0 * gain(figure, 3, cache) / of(figure, Kind::Everywhere, cache);
            table.add([
                &format!("{name}, θ = 3, cache {cache}%"),
                "lower",
                &format!("{change:+.1}%"),
            ]);
        }
    }
    let [everywhere, ours] =
        [Kind::Everywhere, Kind::Grouped(3)].map(|kind| means.of((kind, CACHES[0], EXPONENTS[3])));
    let ours = ours[Figure::HitRatio as usize] - everywhere[Figure::HitRatio as usize];
    table.add([
        "points of hit ratio, θ = 3, Zipf 1.6",
        "higher",
        &format!("{ours:+.1}"),
    ]);
    let [two, three] = [2, 3].map(|theta| of(Figure::Notices, Kind::Grouped(theta), CACHES[0]));
    table.add([
        "notices' share of the load, θ = 2 and 3",
        "rises",
        &format!("{:.2}%, {:.2}%", two / 100.0, three / 100.0),
    ]);
    Findings::tabled(charts, table)
}
