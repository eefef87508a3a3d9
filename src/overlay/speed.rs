//! Tells when a transfer from a peer is so slow that the origin would be far quicker.

use std::time::Duration;

/// A peer that sends this many bytes a second is quick enough for any viewer, whatever the origin could do.
const QUICK_ENOUGH: f64 = 2e6;
/// Leaving a peer costs the origin a copy, so the origin must be this many times quicker.
const FACTOR: f64 = 4.0;
/// The rate that is assumed of an origin that has sent this node nothing yet.
pub const ASSUMED_ORIGIN_RATE: f64 = 4e6;

/// The bytes that have arrived since the last verdict, and the time that was spent waiting for them.
#[derive(Default)]
pub struct SpeedWindow {
    began: Option<Duration>,
    bytes: u64,
    waited: Duration,
}

impl SpeedWindow {
    /// Returns the rate in bytes a second, and starts anew, once the waits add up to `length`. Many
    /// transfers may share a window, so that much time must also have passed.
    pub fn add(
        &mut self,
        bytes: usize,
        waited: Duration,
        now: Duration,
        length: Duration,
    ) -> Option<f64> {
        let began = *self.began.get_or_insert(now.saturating_sub(waited));
        self.bytes += bytes as u64;
        self.waited += waited;
        if self.waited < length || now.saturating_sub(began) < length {
            return None;
        }
        let Self { bytes, waited, .. } = std::mem::take(self);
        Some(bytes as f64 / waited.as_secs_f64())
    }
}

/// Both rates are in bytes a second.
pub fn is_far_slower(peer_rate: f64, origin_rate: f64) -> bool {
    peer_rate < QUICK_ENOUGH && FACTOR * peer_rate < origin_rate
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn one_hiccup_in_many_transfers_gives_no_verdict_and_a_slow_second_does() {
        let mut window = SpeedWindow::default();
        assert!((0..200).all(|_| window.add(1000, 10 * MS, 10 * MS, 500 * MS).is_none()));
        let mut window = SpeedWindow::default();
        let rates: Vec<_> = (1..=10)
            .filter_map(|n| window.add(25_000, 100 * MS, n * 100 * MS, 500 * MS))
            .collect();
        assert_eq!(rates, [250e3, 250e3]);
        assert!(
            is_far_slower(250e3, 50e6) && !is_far_slower(250e3, 900e3) && !is_far_slower(3e6, 1e9)
        );
    }
}
