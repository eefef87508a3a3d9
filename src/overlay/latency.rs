//! Estimates of delay: the origin's, which sets how long a query may take, and each link's;
//! and of the rate at which bytes come.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::time::Duration;

const LINK_SAMPLES: usize = 8;

/// The origin's time to first byte, smoothed as TCP smooths round trips (RFC 6298).
#[derive(Clone, Copy, Default)]
pub struct OriginDelay {
    mean_and_deviation: Option<(Duration, Duration)>,
    /// The distance, without the origin's own work. It creeps up, since the way may lengthen.
    pub least: Option<Duration>,
}

impl OriginDelay {
    pub fn add(&mut self, sample: Duration) {
        self.least = Some(
            self.least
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
    pub fn usual(&self) -> Option<Duration> {
        self.mean_and_deviation
            .map(|(mean, deviation)| mean + deviation * 2)
    }

    /// Asking the cluster is worth about as long as asking the origin takes.
    pub fn deadline(&self, bounds: &RangeInclusive<Duration>) -> Duration {
        self.usual()
            .unwrap_or(Duration::MAX)
            .min(*bounds.end())
            .max(*bounds.start())
    }
}

/// Bytes over the time that was spent waiting for them. The last few dozen responses count the most.
#[derive(Clone, Copy, Default)]
pub struct Rate {
    bytes: f64,
    seconds: f64,
}

impl Rate {
    pub fn add_response(&mut self, wait: Duration) {
        (self.bytes, self.seconds) = (self.bytes * 0.98, self.seconds * 0.98 + wait.as_secs_f64());
    }

    pub fn add_bytes(&mut self, bytes: usize, wait: Duration) {
        (self.bytes, self.seconds) = (self.bytes + bytes as f64, self.seconds + wait.as_secs_f64());
    }

    /// Over them all; `None` before the first byte.
    pub fn seconds_a_byte(rates: impl Iterator<Item = Self>) -> Option<f64> {
        let (bytes, seconds) = rates.fold((0.0, 0.0), |sum, rate| {
            (sum.0 + rate.bytes, sum.1 + rate.seconds)
        });
        (bytes >= 1.0).then(|| seconds / bytes)
    }
}

/// A link's round trip: the least of the last few, since queues and scheduling only ever add.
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
        let (mut delay, bounds) = (OriginDelay::default(), ms(25)..=ms(250));
        assert_eq!(delay.deadline(&bounds), ms(250));
        for (sample, expected) in [(1, 25), (80, 80), (900, 250)] {
            (0..100).for_each(|_| delay.add(ms(sample)));
            assert!(delay.deadline(&bounds).abs_diff(ms(expected)) < ms(1));
        }
    }

    #[test]
    fn a_link_ignores_spikes_and_follows_a_lasting_change() {
        let mut link = LinkDelay::default();
        [10, 90, 300, 12]
            .into_iter()
            .for_each(|sample| link.add(ms(sample)));
        assert_eq!(link.round_trip(), Some(ms(10)));
        (0..LINK_SAMPLES).for_each(|_| link.add(ms(40)));
        assert_eq!(link.round_trip(), Some(ms(40)));
    }
}
