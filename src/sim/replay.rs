//! Passes one stream of requests through several caches, and counts their misses.

use std::sync::mpsc::sync_channel;
use std::time::Duration;

use anyhow::Result;
use foldhash::HashMap;
use serde::Serialize;

use super::cache::{Cache, Capacity};
use super::request::Request;
use crate::eviction::{EntryId, PolicyKind};

/// Each cache serves this many requests in a row, so that its tables stay in the CPU cache.
const BATCH: usize = 1 << 14;
const MAX_QUEUED_BATCHES: usize = 2;

/// The totals of one policy at one capacity.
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

    /// Serves a request from `cache`, and counts it.
    fn serve(&mut self, cache: &mut Cache, request: &Request) {
        self.requests += 1;
        self.bytes = self.bytes.saturating_add(request.size);
        if !cache.serve(request) {
            self.misses += 1;
            self.miss_bytes = self.miss_bytes.saturating_add(request.size);
        }
    }
}

/// Runs each policy at each capacity. `source` produces the requests on this thread, while one
/// other thread runs the caches. Returns the outcomes, by capacity and then by policy, and what
/// `source` returned.
pub fn replay<T>(
    policies: &[PolicyKind],
    capacities: &[Capacity],
    lifetime: Duration,
    source: impl FnOnce(&mut dyn FnMut(Request)) -> Result<T>,
) -> Result<(Vec<Outcome>, T)> {
    let mut replay = Replay::new(policies, capacities, lifetime);
    let source_result = std::thread::scope(|scope| {
        let (sender, batches) = sync_channel::<Vec<_>>(MAX_QUEUED_BATCHES);
        scope.spawn(|| {
            for batch in batches {
                replay.serve(&batch);
            }
        });
        let mut batch = Vec::new();
        let result = source(&mut |request| {
            batch.push(request);
            if batch.len() == BATCH {
                let _ = sender.send(std::mem::replace(&mut batch, Vec::with_capacity(BATCH)));
            }
        });
        let _ = sender.send(batch);
        result
    })?;
    Ok((replay.finish(), source_result))
}

/// The caches of a replay in progress, each with its totals so far.
struct Replay {
    runs: Vec<(Cache, Outcome)>,
    /// The id and size of every request, kept for `belady` if the trace lacks next references.
    recording: Vec<(EntryId, u64)>,
}

impl Replay {
    fn new(policies: &[PolicyKind], capacities: &[Capacity], lifetime: Duration) -> Self {
        let mut runs = Vec::new();
        for &capacity in capacities {
            for &policy in policies {
                let outcome = Outcome {
                    policy,
                    capacity,
                    requests: 0,
                    misses: 0,
                    bytes: 0,
                    miss_bytes: 0,
                };
                runs.push((Cache::new(policy, capacity, lifetime), outcome));
            }
        }
        Self {
            runs,
            recording: Vec::new(),
        }
    }

    fn serve(&mut self, batch: &[Request]) {
        let has_next_references = batch.iter().all(|request| request.next.is_some());
        let mut must_record = false;
        for (cache, outcome) in &mut self.runs {
            if outcome.policy == PolicyKind::Belady && !has_next_references {
                must_record = true;
                continue;
            }
            for request in batch {
                outcome.serve(cache, request);
            }
        }
        if must_record {
            self.recording
                .extend(batch.iter().map(|request| (request.id, request.size)));
        }
    }

    /// Runs `belady` over the recording, and returns all outcomes.
    fn finish(mut self) -> Vec<Outcome> {
        let next_references = self.next_references();
        for (cache, outcome) in &mut self.runs {
            if outcome.policy != PolicyKind::Belady {
                continue;
            }
            for (&(id, size), &next) in self.recording.iter().zip(&next_references) {
                let request = Request {
                    next: Some(next),
                    ..Request::new(Duration::ZERO, id, size)
                };
                outcome.serve(cache, &request);
            }
        }
        self.runs.into_iter().map(|(_, outcome)| outcome).collect()
    }

    /// For each recorded request, the position of the next for the same object, or `u64::MAX`.
    fn next_references(&self) -> Vec<u64> {
        let mut next_references = vec![u64::MAX; self.recording.len()];
        let mut next_by_id = HashMap::default();
        for (position, (id, _)) in self.recording.iter().enumerate().rev() {
            if let Some(next) = next_by_id.insert(id, position as u64) {
                next_references[position] = next;
            }
        }
        next_references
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
            let (outcomes, ()) = replay(
                &policies,
                &[200, 2000].map(Capacity::Objects),
                Duration::ZERO,
                |emit| {
                    workload.requests(1).take(100_000).for_each(emit);
                    Ok(())
                },
            )
            .unwrap();
            for outcomes in outcomes.chunks(policies.len()) {
                let [ours, s3_fifo, lru] = [0, 1, 2].map(|policy| outcomes[policy].miss_ratio());
                assert!(
                    ours < s3_fifo.min(lru) + 0.01,
                    "{workload:?}: {ours} against {s3_fifo} and {lru}"
                );
                gain += s3_fifo - ours;
            }
        }
        assert!(gain > 0.0);
    }
}
