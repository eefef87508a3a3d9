//! The budget placement's slots: measures the transfer rates that a plan needs, and hands out the
//! pinned blocks that must still be fetched.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::driver::PlacementDriver;
use super::requests::BlockRequest;
use super::strategy::ActiveStrategy;
use crate::fetch::Origin;
use crate::overlay::Rate;
use crate::overlay::placement::{PlacementStrategy, SlotParams, SlotPlan};
use crate::telemetry::{LocalCounters, Source};

/// Assumed until some origin's rate has been measured: 11.4 Mbit/s, the mean in the ProCache paper.
const DEFAULT_SECONDS_PER_BYTE: f64 = 8.0 / 11.4e6;

impl PlacementDriver {
    /// Chooses the blocks to pin in a slot. Returns `None` under any placement but `budget`.
    pub fn plan_slot(
        self: &Arc<Self>,
        params: &SlotParams,
        origins: &[Arc<Origin>],
        counters: &LocalCounters,
    ) -> Option<SlotPlan> {
        // These three costs are in seconds per byte.
        let hit_cost = self.hit_seconds_per_byte(counters);
        let mean_origin_cost =
            Rate::seconds_per_byte(origins.iter().flat_map(|origin| origin.rates()));
        let origin_cost = |origin: &Origin| {
            Rate::seconds_per_byte(origin.rates())
                .or(mean_origin_cost)
                .unwrap_or(DEFAULT_SECONDS_PER_BYTE)
        };
        let gains: BTreeMap<_, _> = origins
            .iter()
            .map(|origin| (origin.id, origin_cost(origin) - hit_cost))
            .collect();
        let gain = |origin| gains.get(&origin).copied().unwrap_or(0.0);

        let metrics = &self.metrics;
        let mut pinned_bytes = BTreeMap::new();
        let plan = self.with_table(|table, now| {
            let ActiveStrategy::Budget(pinning, requests) = &mut table.active else {
                return None;
            };
            let plan = pinning.plan(params, gain, now);
            let seconds_saved = std::mem::take(&mut pinning.seconds_saved);
            metrics.seconds_saved.inc_by(seconds_saved);
            requests.retain(|block| pinning.forecast.info(block).is_some());
            requests.unfetched = pinning.inventory().blocks().collect();
            for &block in &requests.unfetched {
                if let Some(info) = pinning.forecast.info(block) {
                    *pinned_bytes.entry(info.origin).or_insert(0.0) += info.size as f64;
                }
            }
            Some(plan)
        })?;
        self.slot_planned.notify_waiters();

        let edge_rate = if hit_cost > 0.0 {
            hit_cost.recip()
        } else {
            0.0
        };
        metrics.edge_rate.set(edge_rate);
        metrics.pinned_bytes.reset();
        metrics.origin_rate.reset();
        for origin in origins {
            let labels = [&origin.route];
            let bytes = pinned_bytes.remove(&origin.id).unwrap_or(0.0);
            metrics.pinned_bytes.with_label_values(&labels).add(bytes);
            let rate = origin_cost(origin).recip();
            metrics.origin_rate.with_label_values(&labels).set(rate);
        }
        Some(plan)
    }

    /// The mean time that viewers have waited for each byte served from memory or disk.
    fn hit_seconds_per_byte(&self, counters: &LocalCounters) -> f64 {
        let counts = counters.gather();
        let seconds =
            counts.waits[Source::Memory].get_sample_sum() + self.disk_wait.lock().as_secs_f64();
        let bytes = counts.bytes[Source::Memory].get() + counts.bytes[Source::Disk].get();
        seconds / bytes.max(1) as f64
    }

    /// Waits for a block that is pinned but not completely stored, and returns its request.
    pub async fn next_unfetched(&self) -> BlockRequest {
        loop {
            let planned = self.slot_planned.notified();
            if let Some(request) = self.pop_unfetched() {
                return request;
            }
            planned.await;
        }
    }

    fn pop_unfetched(&self) -> Option<BlockRequest> {
        loop {
            let mut table = self.table.lock();
            let block = table.active.block_requests()?.unfetched.pop()?;
            let stored = table.size(block);
            let requests = table.active.block_requests()?;
            // The stored size includes overhead, so that of a complete block exceeds its span.
            let is_incomplete = requests
                .get(block)
                .is_some_and(|request| stored <= request.span.end - request.span.start);
            if is_incomplete {
                // A request is used only once, so that a block that keeps expiring is not fetched
                // again and again while it has no viewers.
                return requests.take(block);
            }
        }
    }
}
