//! Passes one stream of requests through several caches, and counts their misses.

use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;

use super::cache::{Cache, Capacity};
use super::request::Request;
use crate::eviction::{EntryId, PolicyKind};

/// Each cache takes this many requests in a row, so that its tables stay in the processor's cache.
const BATCH: usize = 1 << 14;

#[derive(Serialize)]
pub struct Outcome {
    pub policy: PolicyKind,
    #[serde(flatten)]
    pub capacity: Capacity,
    pub requests: u64,
    pub misses: u64,
    pub bytes: u64,
    pub miss_bytes: u64,
}

impl Outcome {
    pub fn miss_ratio(&self) -> f64 {
        self.misses as f64 / self.requests.max(1) as f64
    }

    pub fn byte_miss_ratio(&self) -> f64 {
        self.miss_bytes as f64 / self.bytes.max(1) as f64
    }

    fn count(&mut self, cache: &mut Cache, request: &Request) {
        self.requests += 1;
        self.bytes = self.bytes.saturating_add(request.size);
        if !cache.serve(request) {
            self.misses += 1;
            self.miss_bytes = self.miss_bytes.saturating_add(request.size);
        }
    }
}

pub struct Replay {
    runs: Vec<(Cache, Outcome)>,
    batch: Vec<Request>,
    /// Names and sizes, kept for `belady` if the trace does not tell the future.
    recording: Vec<(EntryId, u64)>,
}

impl Replay {
    /// Runs each policy at each capacity.
    pub fn new(policies: &[PolicyKind], capacities: &[Capacity], lifetime: Duration) -> Self {
        let run = |policy, capacity| {
            let outcome = Outcome { policy, capacity, requests: 0, misses: 0, bytes: 0, miss_bytes: 0 };
            (Cache::new(policy, capacity, lifetime), outcome)
        };
        let runs = capacities.iter().flat_map(|&capacity| policies.iter().map(move |&policy| run(policy, capacity)));
        Self { runs: runs.collect(), batch: Vec::new(), recording: Vec::new() }
    }

    pub fn feed(&mut self, request: Request) {
        self.batch.push(request);
        if self.batch.len() == BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let (is_foretold, mut must_record) = (self.batch.iter().all(|request| request.next.is_some()), false);
        for (cache, outcome) in &mut self.runs {
            if outcome.policy == PolicyKind::Belady && !is_foretold {
                must_record = true;
            } else {
                self.batch.iter().for_each(|request| outcome.count(cache, request));
            }
        }
        if must_record {
            self.recording.extend(self.batch.iter().map(|request| (request.id, request.size)));
        }
        self.batch.clear();
    }

    pub fn finish(mut self) -> Vec<Outcome> {
        self.flush();
        let mut later = HashMap::default();
        let positions = self.recording.iter().enumerate().rev();
        let nexts: Vec<_> = positions.map(|(at, (id, _))| later.insert(id, at as u64).unwrap_or(u64::MAX)).collect();
        for (cache, outcome) in self.runs.iter_mut().filter(|(_, outcome)| outcome.policy == PolicyKind::Belady) {
            for (&(id, size), &next) in self.recording.iter().zip(nexts.iter().rev()) {
                outcome.count(cache, &Request { next: Some(next), ..Request::new(Duration::ZERO, id, size) });
            }
        }
        self.runs.into_iter().map(|(_, outcome)| outcome).collect()
    }
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::sim::Workload;

    #[test]
    fn hc_lru_keeps_up_with_the_better_of_lru_and_s3_fifo_and_beats_s3_fifo_on_average() {
        let policies = [PolicyKind::HcLru, PolicyKind::S3Fifo, PolicyKind::Lru];
        let mut gain = 0.0;
        for &workload in Workload::value_variants() {
            let mut replay = Replay::new(&policies, &[200, 2000].map(Capacity::Objects), Duration::ZERO);
            workload.requests(1).take(100_000).for_each(|request| replay.feed(request));
            for outcomes in replay.finish().chunks(policies.len()) {
                let [ours, s3_fifo, lru] = [0, 1, 2].map(|policy| outcomes[policy].miss_ratio());
                assert!(ours < s3_fifo.min(lru) + 0.01, "{workload:?}: {ours} against {s3_fifo} and {lru}");
                gain += s3_fifo - ours;
            }
        }
        assert!(gain > 0.0);
    }
}
