//! Passes one stream of requests through several caches, and counts their misses.

use std::sync::mpsc::sync_channel;
use std::time::Duration;

use anyhow::Result;
use foldhash::HashMap;
use serde::Serialize;

use super::cache::{Cache, Capacity};
use super::request::Request;
use crate::eviction::{EntryId, PolicyKind};

/// Each cache takes this many requests in a row, so that its tables stay in the processor's cache.
const BATCH: usize = 1 << 14;
const WAITING_BATCHES: usize = 2;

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

/// Runs each policy at each capacity, on a thread of their own, while `source` gives the requests.
pub fn replay<T>(
    policies: &[PolicyKind],
    capacities: &[Capacity],
    lifetime: Duration,
    source: impl FnOnce(&mut dyn FnMut(Request)) -> Result<T>,
) -> Result<(Vec<Outcome>, T)> {
    let run = |policy, capacity| {
        let outcome = Outcome {
            policy,
            capacity,
            requests: 0,
            misses: 0,
            bytes: 0,
            miss_bytes: 0,
        };
        (Cache::new(policy, capacity, lifetime), outcome)
    };
    let runs = capacities
        .iter()
        .flat_map(|&capacity| policies.iter().map(move |&policy| run(policy, capacity)));
    let mut replay = Replay {
        runs: runs.collect(),
        recording: Vec::new(),
    };
    let read = std::thread::scope(|scope| {
        let ((sender, batches), mut batch) = (sync_channel::<Vec<_>>(WAITING_BATCHES), Vec::new());
        scope.spawn(|| batches.into_iter().for_each(|batch| replay.take(&batch)));
        let read = source(&mut |request| {
            batch.push(request);
            if batch.len() == BATCH {
                let _ = sender.send(std::mem::replace(&mut batch, Vec::with_capacity(BATCH)));
            }
        });
        let _ = sender.send(batch);
        read
    })?;
    Ok((replay.finish(), read))
}

struct Replay {
    runs: Vec<(Cache, Outcome)>,
    /// Names and sizes, kept for `belady` if the trace does not tell the future.
    recording: Vec<(EntryId, u64)>,
}

impl Replay {
    fn take(&mut self, batch: &[Request]) {
        let (is_foretold, mut must_record) =
            (batch.iter().all(|request| request.next.is_some()), false);
        for (cache, outcome) in &mut self.runs {
            if outcome.policy == PolicyKind::Belady && !is_foretold {
                must_record = true;
            } else {
                batch
                    .iter()
                    .for_each(|request| outcome.count(cache, request));
            }
        }
        if must_record {
            self.recording
                .extend(batch.iter().map(|request| (request.id, request.size)));
        }
    }

    fn finish(mut self) -> Vec<Outcome> {
        let mut later = HashMap::default();
        let positions = self.recording.iter().enumerate().rev();
        let nexts: Vec<_> = positions
            .map(|(at, (id, _))| later.insert(id, at as u64).unwrap_or(u64::MAX))
            .collect();
        for (cache, outcome) in self
            .runs
            .iter_mut()
            .filter(|(_, outcome)| outcome.policy == PolicyKind::Belady)
        {
            for (&(id, size), &next) in self.recording.iter().zip(nexts.iter().rev()) {
                outcome.count(
                    cache,
                    &Request {
                        next: Some(next),
                        ..Request::new(Duration::ZERO, id, size)
                    },
                );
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
            let (outcomes, ()) = replay(
                &policies,
                &[200, 2000].map(Capacity::Objects),
                Duration::ZERO,
                |take| {
                    workload.requests(1).take(100_000).for_each(take);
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
