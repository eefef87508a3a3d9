//! Popularity under the Zipf-Mandelbrot law.

use rand::distr::Distribution;
use rand::{Rng, RngExt};

/// A distribution over ranks from 0, in which rank r is drawn in proportion to (r + 1 +
/// plateau)^−exponent, or to any given weights.
pub struct Zipf {
    /// The cumulative weights.
    sums: Vec<f64>,
}

impl Zipf {
    pub fn new(ranks: usize, exponent: f64, plateau: f64) -> Self {
        Self::from_weights((1..=ranks).map(|rank| (rank as f64 + plateau).powf(-exponent)))
    }

    pub fn from_weights(weights: impl IntoIterator<Item = f64>) -> Self {
        let mut sums = Vec::new();
        let mut sum = 0.0;
        for weight in weights {
            sum += weight;
            sums.push(sum);
        }
        Self { sums }
    }
}

impl Distribution<u64> for Zipf {
    fn sample<R: Rng + ?Sized>(&self, random: &mut R) -> u64 {
        let point = random.random::<f64>() * self.sums.last().copied().unwrap_or(0.0);
        self.sums.partition_point(|&sum| sum < point) as u64
    }
}

/// Draws the wait for the next event of a Poisson process whose mean wait is 1.
pub fn exponential(random: &mut impl Rng) -> f64 {
    -(1.0 - random.random::<f64>()).ln()
}
