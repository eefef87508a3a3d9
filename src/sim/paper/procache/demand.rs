//! A stand-in for the paper's YouTube data, which is not public: titles of its sizes, under Zipf
//! popularity that wanders, with a daily cycle.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::overlay::placement::{Block, BlockInfo, OriginId};
use crate::sim::zipf::{Zipf, exponential};

const TITLES: usize = 1574;
/// In MB: the least, the mean and the largest.
const SIZES: [f64; 3] = [2.0, 230.0, 1188.0];
/// The paper gives no skew. This is that of the other papers.
const EXPONENT: f64 = 0.7;
/// In each slot, a title's popularity moves by up to this factor.
const WANDER: f64 = 1.1;
/// Each slot's demand over the day's mean, from midnight.
pub const DAY: [f64; 8] = [0.7, 0.3, 0.5, 0.9, 1.1, 1.3, 1.7, 1.5];
/// Requests in a mean slot.
pub const REGIONS: [f64; 3] = [5000.0, 10_000.0, 20_000.0];
/// In Mbit/s, as 5:4:3:2:1 around a mean of 11.40.
pub const ORIGINS: [f64; 5] = [19.0, 15.2, 11.4, 7.6, 3.8];
pub const EDGE: f64 = 39.64;

pub struct Demand {
    pub titles: Vec<BlockInfo>,
    popularity: Vec<f64>,
    random: Xoshiro256PlusPlus,
}

impl Demand {
    pub fn new(seed: u64) -> Self {
        let (mut random, [least, mean, most]) = (Xoshiro256PlusPlus::seed_from_u64(seed), SIZES);
        let title = |title| BlockInfo {
            block: Block { title, number: 0 },
            size: (1e6 * (least + (mean - least) * exponential(&mut random)).min(most)) as u64,
            blocks: 1,
            origin: OriginId(random.random_range(0..ORIGINS.len() as u64)),
            is_portable: true,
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
        self.popularity
            .iter_mut()
            .for_each(|weight| *weight *= WANDER.powf(self.random.random_range(-1.0..1.0)));
        let popularity = Zipf::of_weights(self.popularity.iter().copied());
        REGIONS.map(|mean| {
            let mut requests = vec![0.0; TITLES];
            (0..(mean * DAY[slot % DAY.len()]) as usize)
                .for_each(|_| requests[self.random.sample(&popularity) as usize] += 1.0);
            requests
        })
    }
}

/// How long a title takes to come from its origin, and from a region's cache.
pub fn seconds(title: &BlockInfo) -> [f64; 2] {
    [ORIGINS[title.origin.0 as usize], EDGE].map(|rate| title.size as f64 * 8.0 / (rate * 1e6))
}
