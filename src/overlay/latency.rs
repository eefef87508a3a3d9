//! Estimates of the origin's delay, which sets how long a query may take, of each link's round
//! trip, and of transfer rates.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

const LINK_SAMPLES: usize = 8;
/// The weight that a [`Rate`]'s history keeps at each new response.
const RATE_DECAY: f64 = 0.98;

/// The origin's time to first byte, smoothed as TCP smooths round trips (RFC 6298).
#[derive(Clone, Copy, Default)]
pub struct OriginDelay {
    mean_and_deviation: Option<(Duration, Duration)>,
    /// The lowest recent sample, which approximates the network delay without the origin's own
    /// work. It creeps up, since the path may get longer.
    pub min: Option<Duration>,
}

impl OriginDelay {
    pub fn add(&mut self, sample: Duration) {
        self.min = Some(
            self.min
                .map_or(sample, |least| sample.min(least + least / 256)),
        );
        self.mean_and_deviation = Some(match self.mean_and_deviation {
            None => (sample, sample / 4),
            Some((mean, deviation)) => (
                (mean * 7 + sample) / 8,
                (deviation * 3 + mean.abs_diff(sample)) / 4,
            ),
        });
    }

    /// A time that the origin seldom exceeds, once it has been measured.
    pub fn upper_estimate(&self) -> Option<Duration> {
        self.mean_and_deviation
            .map(|(mean, deviation)| mean + deviation * 2)
    }

    /// How long a query may take: about as long as a request to the origin, within `bounds`.
    pub fn deadline(&self, bounds: &RangeInclusive<Duration>) -> Duration {
        self.upper_estimate()
            .unwrap_or(Duration::MAX)
            .min(*bounds.end())
            .max(*bounds.start())
    }
}

/// A transfer rate: bytes over the time spent waiting for them. The last few dozen responses count
/// the most.
#[derive(Clone, Copy, Default)]
pub struct Rate {
    bytes: f64,
    seconds: f64,
}

impl Rate {
    pub fn add_response(&mut self, wait: Duration) {
        self.bytes *= RATE_DECAY;
        self.seconds = self.seconds * RATE_DECAY + wait.as_secs_f64();
    }

    pub fn add_bytes(&mut self, bytes: usize, wait: Duration) {
        self.bytes += bytes as f64;
        self.seconds += wait.as_secs_f64();
    }

    /// The seconds per byte over all of `rates`; `None` before the first byte.
    pub fn seconds_per_byte(rates: impl Iterator<Item = Self>) -> Option<f64> {
        let mut bytes = 0.0;
        let mut seconds = 0.0;
        for rate in rates {
            bytes += rate.bytes;
            seconds += rate.seconds;
        }
        (bytes >= 1.0).then(|| seconds / bytes)
    }
}

/// A link's round trip. It is the lowest of the last few samples, since queues and scheduling only
/// add delay.
#[derive(Default)]
pub struct LinkDelay(VecDeque<Duration>);

impl LinkDelay {
    pub fn add(&mut self, sample: Duration) {
        if self.0.len() == LINK_SAMPLES {
            self.0.pop_front();
        }
        self.0.push_back(sample);
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.0.iter().min().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    #[test]
    fn the_deadline_follows_the_origin_within_its_bounds() {
        let mut delay = OriginDelay::default();
        let bounds = ms(25)..=ms(250);
        assert_eq!(delay.deadline(&bounds), ms(250));
        for (sample, expected) in [(1, 25), (80, 80), (900, 250)] {
            for _ in 0..100 {
                delay.add(ms(sample));
            }
            assert!(delay.deadline(&bounds).abs_diff(ms(expected)) < ms(1));
        }
    }

    #[test]
    fn a_link_ignores_spikes_and_follows_a_lasting_change() {
        let mut link = LinkDelay::default();
        for sample in [10, 90, 300, 12] {
            link.add(ms(sample));
        }
        assert_eq!(link.round_trip(), Some(ms(10)));
        for _ in 0..LINK_SAMPLES {
            link.add(ms(40));
        }
        assert_eq!(link.round_trip(), Some(ms(40)));
    }
}
