//! The budget placement's slots: the rates that go into a plan, and the blocks that it leaves to fetch.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderMap;
use http::header::HOST;

use super::PlacementDriver;
use super::blocks::BlockRange;
use super::table::Rule;
use crate::fetch::{CacheRequest, Fetcher, Origin};
use crate::http_cache::{Key, Span};
use crate::overlay::Rate;
use crate::overlay::placement::{Block, PlacementStrategy, SlotParams, SlotPlan};
use crate::store::Object;
use crate::telemetry::Source;

/// A block without an address is pinned all the same, once a viewer has brought it.
const MAX_ADDRESS_BYTES: usize = 16 << 20;
const ADDRESS_OVERHEAD: usize = 400;
/// Before any origin has been timed, the mean of the paper's: 11.4 Mbit/s.
const UNTIMED_SECONDS_A_BYTE: f64 = 8.0 / 11.4e6;

/// How to ask for a block. It has nothing of a viewer's but the host and what chooses the variant.
pub struct BlockRequest {
    pub target: String,
    pub headers: HeaderMap,
    pub span: Span,
}

#[derive(Default)]
pub(super) struct Addresses {
    known: HashMap<Block, (BlockRequest, usize)>,
    bytes: usize,
    unfetched: Vec<Block>,
}

impl Addresses {
    pub fn note(&mut self, block_range: &BlockRange, request: &CacheRequest, object: &Object) {
        let is_known = self
            .known
            .get(&block_range.info.block)
            .is_some_and(|(address, _)| address.span == block_range.span);
        if is_known || self.bytes > MAX_ADDRESS_BYTES {
            return;
        }
        let (vary_key, target) = (&object.head().vary_key, object.key.target().to_owned());
        // The origin may need a parameter that the key leaves out.
        if Key::plain(request.target.as_str()).target() != target {
            return;
        }
        let mut headers = vary_key.least_request();
        // Copied, since a header shares the buffer that its whole request was read into.
        headers.extend(
            request
                .headers
                .get(HOST)
                .and_then(|host| Some((HOST, host.as_bytes().try_into().ok()?))),
        );
        let weight = ADDRESS_OVERHEAD + target.len() + vary_key.weight();
        let replaced = self.known.insert(
            block_range.info.block,
            (
                BlockRequest {
                    target,
                    headers,
                    span: block_range.span.clone(),
                },
                weight,
            ),
        );
        self.bytes = self.bytes + weight - replaced.map_or(0, |(_, weight)| weight);
    }
}

impl Fetcher {
    /// Chooses what to pin in a slot. `None` under any other placement.
    pub fn plan_slot(&self, terms: &SlotParams, origins: &[Arc<Origin>]) -> Option<SlotPlan> {
        let (placement, counts) = (self.placement.as_ref()?, self.metrics.counters.gather());
        let waited = counts.waits[Source::Memory].get_sample_sum()
            + placement.disk_wait.lock().as_secs_f64();
        let edge = waited
            / (counts.bytes[Source::Memory].get() + counts.bytes[Source::Disk].get()).max(1) as f64;
        let usual = Rate::seconds_a_byte(origins.iter().flat_map(|origin| origin.rates()));
        let slowness = |origin: &Origin| {
            Rate::seconds_a_byte(origin.rates())
                .or(usual)
                .unwrap_or(UNTIMED_SECONDS_A_BYTE)
        };
        let gains: BTreeMap<_, _> = origins
            .iter()
            .map(|origin| (origin.id, slowness(origin) - edge))
            .collect();

        let (metrics, mut pinned) = (&placement.metrics, BTreeMap::new());
        let slot_plan = placement.work(|shelf, now| {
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
        placement.has_pins.notify_waiters();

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
}

impl PlacementDriver {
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
