//! Popularity under the Zipf-Mandelbrot law.

use rand::distr::Distribution;
use rand::{Rng, RngExt};

/// Ranks from 0, of which rank r is drawn in proportion to (r + 1 + plateau)^−exponent.
pub struct Zipf {
    /// Each rank's weight together with those before it.
    sums: Vec<f64>,
}

impl Zipf {
    pub fn new(ranks: usize, exponent: f64, plateau: f64) -> Self {
        Self::of_weights((1..=ranks).map(|rank| (rank as f64 + plateau).powf(-exponent)))
    }

    pub fn of_weights(weights: impl IntoIterator<Item = f64>) -> Self {
        let add = |sum: &mut f64, weight| {
            *sum += weight;
            Some(*sum)
        };
        Self {
            sums: weights.into_iter().scan(0.0, add).collect(),
        }
    }
}

impl Distribution<u64> for Zipf {
    fn sample<R: Rng + ?Sized>(&self, random: &mut R) -> u64 {
        let point = random.random::<f64>() * self.sums.last().copied().unwrap_or(0.0);
        self.sums.partition_point(|&sum| sum < point) as u64
    }
}

/// The wait for the next event of a Poisson process, in means.
pub fn exponential(random: &mut impl Rng) -> f64 {
    -(1.0 - random.random::<f64>()).ln()
}
