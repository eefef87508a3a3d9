//! The experiment of the RP-CRP paper: one cache in front of five producers.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::findings::Findings;
use super::runs::{Progress, RunOptions};
use crate::eviction::{PolicyKind, Provenance};
use crate::sim::cache::Cache;
use crate::sim::request::numbered;
use crate::sim::zipf::Zipf;
use crate::sim::{Capacity, Chart, Line, Request, Table};

/// The producers' shares of the requests. They are 1 to 5 hops away, in this order.
const DEMAND: [f64; 5] = [40.0, 30.0, 15.0, 10.0, 5.0];
const OBJECTS_PER_PRODUCER: u64 = 2000;
const CAPACITY: Capacity = Capacity::Objects(100);
const LIFETIME: Duration = Duration::from_secs(2);
const REQUESTS_PER_SECOND: u32 = 100;
const SECONDS: u32 = 300;
/// How many times a run samples its hit ratio.
const SAMPLES: u32 = 25;
const RUNS: u32 = 20;
/// Each policy, with its hit ratio in percent if the paper gives a number.
const POLICIES: [(PolicyKind, Option<f64>); 6] = [
    (PolicyKind::Lfu, Some(3.08)),
    (PolicyKind::LfuTtl, None),
    (PolicyKind::EqCrp, Some(5.37)),
    (PolicyKind::RpCrp, Some(5.91)),
    (PolicyKind::Lru, None),
    (PolicyKind::HcLru, None),
];

/// Returns the cumulative hit ratio at each sample, in percent.
fn run(policy: PolicyKind, seed: u64, seconds: u32) -> Vec<f64> {
    let producers = Zipf::from_weights(DEMAND);
    let objects = Zipf::new(OBJECTS_PER_PRODUCER as usize, 0.7, 0.0);
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut cache = Cache::new(policy, CAPACITY, LIFETIME);
    let mut hits = 0;
    let mut ratios = Vec::new();
    for count in 1..=seconds * REQUESTS_PER_SECOND {
        let producer = random.sample(&producers);
        let id = numbered(producer * OBJECTS_PER_PRODUCER + random.sample(&objects));
        let time = Duration::from_secs(count.into()) / REQUESTS_PER_SECOND;
        let provenance = Provenance {
            producer,
            hops: producer as u32 + 1,
            ..Provenance::default()
        };
        let request = Request {
            provenance,
            ..Request::new(time, id, 1024)
        };
        hits += u32::from(cache.serve(&request));
        if count % (seconds * REQUESTS_PER_SECOND / SAMPLES) == 0 {
            ratios.push(100.0 * f64::from(hits) / f64::from(count));
        }
    }
    ratios
}

pub fn rerun(options: RunOptions, progress: Progress) -> Findings {
    let count = options.runs.unwrap_or(RUNS) as usize;
    let seconds = options.seconds.unwrap_or(SECONDS);
    let xs: Vec<_> = (1..=SAMPLES)
        .map(|sample| f64::from(sample * seconds) / f64::from(SAMPLES))
        .collect();
    let mut table = Table::new(["policy", "paper", "ours", "least", "most"]);
    let mut lines = Vec::new();
    for (policy, published) in POLICIES {
        let runs: Vec<_> = (0..count)
            .map(|number| run(policy, options.seed_for_run(number), seconds))
            .collect();
        progress(lines.len() + 1, POLICIES.len());
        let ratios_at = |sample: usize| runs.iter().map(move |ratios| ratios[sample]);
        let ys: Vec<_> = (0..xs.len())
            .map(|sample| ratios_at(sample).sum::<f64>() / count as f64)
            .collect();
        let last = xs.len() - 1;
        let figures = [
            published,
            Some(ys[last]),
            ratios_at(last).reduce(f64::min),
            ratios_at(last).reduce(f64::max),
        ];
        let cells =
            figures.map(|figure| figure.map_or("-".to_owned(), |percent| format!("{percent:.2}%")));
        table.add([policy.to_string()].into_iter().chain(cells));
        lines.push(Line {
            name: policy.to_string(),
            ys,
        });
    }

    Findings {
        text: format!("Hit ratio over {seconds} s; ours is the mean of {count} runs\n{table}"),
        charts: vec![Chart {
            title: "Hit ratio so far".to_owned(),
            x_name: "seconds".to_owned(),
            y_name: "hit ratio in %".to_owned(),
            xs,
            is_x_logarithmic: false,
            lines,
        }],
    }
}
