//! The experiment of the RP-CRP paper: one cache before five producers.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::{Extent, Findings};
use crate::eviction::{PolicyKind, Provenance};
use crate::sim::cache::Cache;
use crate::sim::request::numbered;
use crate::sim::zipf::Zipf;
use crate::sim::{Capacity, Chart, Line, Request, Table};

/// The producers' shares of the requests. They are 1 to 5 hops away, in this order.
const DEMAND: [f64; 5] = [40.0, 30.0, 15.0, 10.0, 5.0];
const OBJECTS_A_PRODUCER: u64 = 2000;
const CAPACITY: Capacity = Capacity::Objects(100);
const LIFETIME: Duration = Duration::from_secs(2);
const REQUESTS_A_SECOND: u32 = 100;
const SECONDS: u32 = 300;
const POINTS: u32 = 25;
const RUNS: u32 = 20;
/// With the hit ratio that the paper gives in figures.
const POLICIES: [(PolicyKind, Option<f64>); 6] = [
    (PolicyKind::Lfu, Some(3.08)),
    (PolicyKind::LfuTtl, None),
    (PolicyKind::EqCrp, Some(5.37)),
    (PolicyKind::RpCrp, Some(5.91)),
    (PolicyKind::Lru, None),
    (PolicyKind::HcLru, None),
];

/// The hit ratio so far, in percent, at each point.
fn run(policy: PolicyKind, seed: u64, seconds: u32) -> Vec<f64> {
    let (producers, objects) = (
        Zipf::of_weights(DEMAND),
        Zipf::new(OBJECTS_A_PRODUCER as usize, 0.7, 0.0),
    );
    let (mut random, mut cache) = (
        Xoshiro256PlusPlus::seed_from_u64(seed),
        Cache::new(policy, CAPACITY, LIFETIME),
    );
    let (mut hits, mut ratios) = (0, Vec::new());
    for count in 1..=seconds * REQUESTS_A_SECOND {
        let producer = random.sample(&producers);
        let id = numbered(producer * OBJECTS_A_PRODUCER + random.sample(&objects));
        let request = Request::new(
            Duration::from_secs(count.into()) / REQUESTS_A_SECOND,
            id,
            1024,
        );
        hits += u32::from(cache.serve(&Request {
            provenance: Provenance {
                producer,
                hops: producer as u32 + 1,
            },
            ..request
        }));
        if count % (seconds * REQUESTS_A_SECOND / POINTS) == 0 {
            ratios.push(100.0 * f64::from(hits) / f64::from(count));
        }
    }
    ratios
}

pub fn rerun(extent: Extent, advance: &dyn Fn(usize, usize)) -> Findings {
    let (count, seconds) = (
        extent.runs.unwrap_or(RUNS) as usize,
        extent.seconds.unwrap_or(SECONDS),
    );
    let xs: Vec<_> = (1..=POINTS)
        .map(|point| f64::from(point * seconds) / f64::from(POINTS))
        .collect();
    let (mut table, mut lines) = (
        Table::new(["policy", "paper", "ours", "least", "most"]),
        Vec::new(),
    );
    for (policy, published) in POLICIES {
        let runs: Vec<_> = (0..count)
            .map(|number| run(policy, extent.seed_of(number), seconds))
            .collect();
        advance(lines.len() + 1, POLICIES.len());
        let at = |point: usize| runs.iter().map(move |ratios| ratios[point]);
        let ys: Vec<_> = (0..xs.len())
            .map(|point| at(point).sum::<f64>() / count as f64)
            .collect();
        let last = xs.len() - 1;
        let figures = [
            published,
            Some(ys[last]),
            at(last).reduce(f64::min),
            at(last).reduce(f64::max),
        ];
        let cells =
            figures.map(|figure| figure.map_or("-".to_owned(), |percent| format!("{percent:.2}%")));
        table.add([policy.to_string()].into_iter().chain(cells));
        lines.push(Line {
            name: policy.to_string(),
            ys,
        });
    }
    let [title, x_name, y_name] =
        ["Hit ratio so far", "seconds", "hit ratio in %"].map(str::to_owned);
    Findings {
        text: format!("Hit ratio over {seconds} s; ours is the mean of {count} runs\n{table}"),
        charts: vec![Chart {
            title,
            x_name,
            y_name,
            xs,
            is_x_logarithmic: false,
            lines,
        }],
    }
}
