//! The budget placement's slots: the rates that go into a plan, and the blocks that it leaves to fetch.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderMap;
use http::header::HOST;

use super::Placing;
use super::blocks::Spot;
use super::shelf::Rule;
use crate::fetch::{Fetcher, Inquiry, Origin};
use crate::overlay::Rate;
use crate::overlay::placement::{Block, Placer, Pledge, Terms};
use crate::semantics::{Key, Span};
use crate::store::Object;
use crate::telemetry::Source;

/// A block without an address is pinned all the same, once a viewer has brought it.
const MAX_ADDRESS_BYTES: usize = 16 << 20;
const ADDRESS_OVERHEAD: usize = 400;
/// Before any origin has been timed, the mean of the paper's: 11.4 Mbit/s.
const UNTIMED_SECONDS_A_BYTE: f64 = 8.0 / 11.4e6;

/// How to ask for a block. It has nothing of a viewer's but the host and what chooses the variant.
pub struct Address {
    pub target: String,
    pub fields: HeaderMap,
    pub span: Span,
}

#[derive(Default)]
pub(super) struct Addresses {
    known: HashMap<Block, (Address, usize)>,
    bytes: usize,
    unfetched: Vec<Block>,
}

impl Addresses {
    pub fn note(&mut self, spot: &Spot, inquiry: &Inquiry, object: &Object) {
        let is_known = self.known.get(&spot.parcel.block).is_some_and(|(address, _)| address.span == spot.span);
        if is_known || self.bytes > MAX_ADDRESS_BYTES {
            return;
        }
        let (selector, target) = (&object.head().selector, object.key.target().to_owned());
        // The origin may need a parameter that the key leaves out.
        if Key::plain(inquiry.target.as_str()).target() != target {
            return;
        }
        let mut fields = selector.least_request();
        // Copied, since a field shares the buffer that its whole request was read into.
        fields.extend(inquiry.fields.get(HOST).and_then(|host| Some((HOST, host.as_bytes().try_into().ok()?))));
        let weight = ADDRESS_OVERHEAD + target.len() + selector.weight();
        let replaced =
            self.known.insert(spot.parcel.block, (Address { target, fields, span: spot.span.clone() }, weight));
        self.bytes = self.bytes + weight - replaced.map_or(0, |(_, weight)| weight);
    }
}

impl Fetcher {
    /// Chooses what to pin in a slot. `None` under any other placement.
    pub fn plan_slot(&self, terms: &Terms, origins: &[Arc<Origin>]) -> Option<Pledge> {
        let (placing, counts) = (self.placing.as_ref()?, self.metrics.tally.gather());
        let waited = counts.waits[Source::Memory].get_sample_sum() + placing.disk_wait.lock().as_secs_f64();
        let edge = waited / (counts.bytes[Source::Memory].get() + counts.bytes[Source::Disk].get()).max(1) as f64;
        let usual = Rate::seconds_a_byte(origins.iter().flat_map(|origin| origin.rates()));
        let slowness =
            |origin: &Origin| Rate::seconds_a_byte(origin.rates()).or(usual).unwrap_or(UNTIMED_SECONDS_A_BYTE);
        let gains: BTreeMap<_, _> = origins.iter().map(|origin| (origin.id, slowness(origin) - edge)).collect();

        let (metrics, mut pinned) = (&placing.metrics, BTreeMap::new());
        let pledge = placing.work(|shelf, now| {
            let Rule::Budget(pinning, addresses) = &mut shelf.rule else { return None };
            let pledge = pinning.plan(terms, |origin| gains.get(&origin).copied().unwrap_or(0.0), now);
            metrics.seconds_saved.inc_by(std::mem::take(&mut pinning.seconds_saved));
            addresses.known.retain(|&block, _| pinning.forecast.parcel(block).is_some());
            addresses.bytes = addresses.known.values().map(|(_, weight)| weight).sum();
            addresses.unfetched = pinning.holdings().blocks().collect();
            for parcel in addresses.unfetched.iter().filter_map(|&block| pinning.forecast.parcel(block)) {
                *pinned.entry(parcel.origin).or_insert(0.0) += parcel.size as f64;
            }
            Some(pledge)
        })?;
        placing.has_pins.notify_waiters();

        metrics.edge_rate.set(if edge > 0.0 { edge.recip() } else { 0.0 });
        [&metrics.pinned_bytes, &metrics.origin_rate].into_iter().for_each(|family| family.reset());
        for origin in origins {
            metrics.pinned_bytes.with_label_values(&[&origin.route]).add(pinned.remove(&origin.id).unwrap_or(0.0));
            metrics.origin_rate.with_label_values(&[&origin.route]).set(slowness(origin).recip());
        }
        Some(pledge)
    }
}

impl Placing {
    /// Waits for a block that is pinned and is not all here.
    pub async fn next_unfetched(&self) -> Address {
        loop {
            let planned = self.has_pins.notified();
            if let Some(address) = self.pop_unfetched() {
                return address;
            }
            planned.await;
        }
    }

    fn pop_unfetched(&self) -> Option<Address> {
        loop {
            let mut shelf = self.shelf.lock();
            let block = shelf.rule.addresses()?.unfetched.pop()?;
            let (weight, known) = (shelf.weight(block), &mut shelf.rule.addresses()?.known);
            // An address is used once, so that what keeps expiring is not fetched again and again for nobody.
            if known.get(&block).is_some_and(|(address, _)| weight <= address.span.end - address.span.start) {
                return known.remove(&block).map(|(address, _)| address);
            }
        }
    }
}
