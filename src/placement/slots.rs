//! The budget placement's slots: the rates that go into a plan, and the blocks that it leaves to fetch.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::addresses::BlockRequest;
use super::driver::PlacementDriver;
use super::table::Rule;
use crate::fetch::Origin;
use crate::overlay::Rate;
use crate::overlay::placement::{PlacementStrategy, SlotParams, SlotPlan};
use crate::telemetry::{LocalCounters, Source};

/// Before any origin has been timed, the mean of the paper's: 11.4 Mbit/s.
const UNTIMED_SECONDS_A_BYTE: f64 = 8.0 / 11.4e6;

impl PlacementDriver {
    /// Chooses what to pin in a slot. `None` under any other placement.
    pub fn plan_slot(
        self: &Arc<Self>,
        terms: &SlotParams,
        origins: &[Arc<Origin>],
        counters: &LocalCounters,
    ) -> Option<SlotPlan> {
        let counts = counters.gather();
        let waited =
            counts.waits[Source::Memory].get_sample_sum() + self.disk_wait.lock().as_secs_f64();
        let edge = waited
            / (counts.bytes[Source::Memory].get() + counts.bytes[Source::Disk].get()).max(1) as f64;
        let usual = Rate::seconds_per_byte(origins.iter().flat_map(|origin| origin.rates()));
        let slowness = |origin: &Origin| {
            Rate::seconds_per_byte(origin.rates())
                .or(usual)
                .unwrap_or(UNTIMED_SECONDS_A_BYTE)
        };
        let gains: BTreeMap<_, _> = origins
            .iter()
            .map(|origin| (origin.id, slowness(origin) - edge))
            .collect();

        let (metrics, mut pinned) = (&self.metrics, BTreeMap::new());
        let slot_plan = self.work(|shelf, now| {
            let Rule::Budget(pinning, addresses) = &mut shelf.rule else {
                return None;
            };
            let slot_plan = pinning.plan(
                terms,
                |origin| gains.get(&origin).copied().unwrap_or(0.0),
                now,
            );
            metrics
                .seconds_saved
                .inc_by(std::mem::take(&mut pinning.seconds_saved));
            addresses
                .known
                .retain(|&block, _| pinning.forecast.info(block).is_some());
            addresses.bytes = addresses.known.values().map(|(_, weight)| weight).sum();
            addresses.unfetched = pinning.inventory().blocks().collect();
            for info in addresses
                .unfetched
                .iter()
                .filter_map(|&block| pinning.forecast.info(block))
            {
                *pinned.entry(info.origin).or_insert(0.0) += info.size as f64;
            }
            Some(slot_plan)
        })?;
        self.has_pins.notify_waiters();

        metrics
            .edge_rate
            .set(if edge > 0.0 { edge.recip() } else { 0.0 });
        [&metrics.pinned_bytes, &metrics.origin_rate]
            .into_iter()
            .for_each(|family| family.reset());
        for origin in origins {
            metrics
                .pinned_bytes
                .with_label_values(&[&origin.route])
                .add(pinned.remove(&origin.id).unwrap_or(0.0));
            metrics
                .origin_rate
                .with_label_values(&[&origin.route])
                .set(slowness(origin).recip());
        }
        Some(slot_plan)
    }

    /// Waits for a block that is pinned and is not all here.
    pub async fn next_unfetched(&self) -> BlockRequest {
        loop {
            let planned = self.has_pins.notified();
            if let Some(address) = self.pop_unfetched() {
                return address;
            }
            planned.await;
        }
    }

    fn pop_unfetched(&self) -> Option<BlockRequest> {
        loop {
            let mut shelf = self.shelf.lock();
            let block = shelf.rule.addresses()?.unfetched.pop()?;
            let (weight, known) = (shelf.weight(block), &mut shelf.rule.addresses()?.known);
            // An address is used once, so that what keeps expiring is not fetched again and again for nobody.
            if known
                .get(&block)
                .is_some_and(|(address, _)| weight <= address.span.end - address.span.start)
            {
                return known.remove(&block).map(|(address, _)| address);
            }
        }
    }
}
