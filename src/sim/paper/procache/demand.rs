//! A substitute for the paper's YouTube data, which is not public: titles of its sizes, under Zipf
//! popularity that drifts, with a daily cycle.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::overlay::placement::{Block, BlockInfo, OriginId};
use crate::sim::zipf::{Zipf, exponential};

const TITLES: usize = 1574;
const MIN_SIZE_MB: f64 = 2.0;
const MEAN_SIZE_MB: f64 = 230.0;
const MAX_SIZE_MB: f64 = 1188.0;
/// The paper gives no skew. This is that of the other papers.
const EXPONENT: f64 = 0.7;
/// In each slot, a title's popularity moves by up to this factor.
const DRIFT: f64 = 1.1;
/// Each slot's demand over the day's mean, from midnight.
pub const DAY: [f64; 8] = [0.7, 0.3, 0.5, 0.9, 1.1, 1.3, 1.7, 1.5];
/// Each region's requests in a mean slot.
pub const REGIONS: [f64; 3] = [5000.0, 10_000.0, 20_000.0];
/// Each origin's delivery rate in Mbit/s, as 5:4:3:2:1 around a mean of 11.40.
pub const ORIGIN_RATES: [f64; 5] = [19.0, 15.2, 11.4, 7.6, 3.8];
/// The delivery rate of a region's cache, in Mbit/s.
pub const EDGE_RATE: f64 = 39.64;

/// A generated library of titles, and their popularity as it drifts from slot to slot.
pub struct Demand {
    pub titles: Vec<BlockInfo>,
    popularity: Vec<f64>,
    random: Xoshiro256PlusPlus,
}

impl Demand {
    pub fn new(seed: u64) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let title = |title| {
            let size_mb = MIN_SIZE_MB + (MEAN_SIZE_MB - MIN_SIZE_MB) * exponential(&mut random);
            BlockInfo {
                block: Block { title, number: 0 },
                size: (1e6 * size_mb.min(MAX_SIZE_MB)) as u64,
                blocks: 1,
                origin: OriginId(random.random_range(0..ORIGIN_RATES.len() as u64)),
                is_portable: true,
            }
        };
        let titles = (0..TITLES as u64).map(title).collect();
        Self {
            titles,
            popularity: (1..=TITLES)
                .map(|rank| (rank as f64).powf(-EXPONENT))
                .collect(),
            random,
        }
    }

    /// Each region's requests for each title.
    pub fn next_slot(&mut self, slot: usize) -> [Vec<f64>; 3] {
        for weight in &mut self.popularity {
            *weight *= DRIFT.powf(self.random.random_range(-1.0..1.0));
        }
        let popularity = Zipf::from_weights(self.popularity.iter().copied());
        REGIONS.map(|mean| {
            let mut requests = vec![0.0; TITLES];
            let count = (mean * DAY[slot % DAY.len()]) as usize;
            for _ in 0..count {
                requests[self.random.sample(&popularity) as usize] += 1.0;
            }
            requests
        })
    }
}

/// How long a title takes to come from its origin, and from a region's cache.
pub fn delivery_seconds(title: &BlockInfo) -> [f64; 2] {
    [ORIGIN_RATES[title.origin.0 as usize], EDGE_RATE]
        .map(|rate| title.size as f64 * 8.0 / (rate * 1e6))
}
