//! What is counted in a run, and the figures that are derived from it.

use std::time::Duration;

use serde::Serialize;

/// The running totals of a measurement.
#[derive(Default)]
pub(super) struct Counts {
    pub local_hits: u64,
    pub bytes: u64,
    pub origin_requests: u64,
    pub origin_bytes: u64,
    pub hops: u64,
    pub fills: u64,
    pub messages: u64,
    pub summary_bytes: u64,
    /// The longest timeout that any query was given.
    pub longest_deadline: Duration,
    /// Each request's time to the first byte.
    pub first_byte_ms: Vec<f32>,
}

/// The results of one run.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    pub requests: u64,
    /// The share of requests that the viewer's own node held.
    pub local_hit_ratio: f64,
    /// The share that cost the origin nothing.
    pub hit_ratio: f64,
    pub bytes: u64,
    pub origin_bytes: u64,
    pub first_byte_ms: Latencies,
    /// The hops that objects travelled, divided by the number of requests.
    pub hops: f64,
    pub messages_a_miss: f64,
    pub longest_deadline_ms: f64,
    pub summary_bytes_a_second: f64,
    /// The most that any link was offered in one window, as a share of what it can carry.
    pub peak_link_use: f64,
}

/// The mean and percentiles of the time to the first byte, in milliseconds.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Latencies {
    pub mean: f64,
    pub p50: f32,
    pub p90: f32,
    pub p99: f32,
}

impl Counts {
    pub fn report(mut self, duration: Duration, peak_link_use: f64) -> Report {
        self.first_byte_ms.sort_unstable_by(f32::total_cmp);
        let waits = &self.first_byte_ms;
        let requests = waits.len();
        let per_request = |sum: f64| sum / requests.max(1) as f64;
        let percentile =
            |percent: usize| waits.get(requests * percent / 100).copied().unwrap_or(0.0);
        Report {
            requests: requests as u64,
            local_hit_ratio: per_request(self.local_hits as f64),
            hit_ratio: 1.0 - per_request(self.origin_requests as f64),
            bytes: self.bytes,
            origin_bytes: self.origin_bytes,
            first_byte_ms: Latencies {
                mean: per_request(waits.iter().copied().map(f64::from).sum()),
                p50: percentile(50),
                p90: percentile(90),
                p99: percentile(99),
            },
            hops: per_request(self.hops as f64),
            messages_a_miss: self.messages as f64 / self.fills.max(1) as f64,
            longest_deadline_ms: self.longest_deadline.as_secs_f64() * 1e3,
            summary_bytes_a_second: self.summary_bytes as f64 / duration.as_secs_f64().max(1e-9),
            peak_link_use,
        }
    }
}
