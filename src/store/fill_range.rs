//! A running fill as its object's readers see it: the slices that it has claimed, and how far
//! readers need it to go.

use std::sync::{Arc, Weak};

use tokio::sync::{Notify, watch};

use super::progress::Progress;
use crate::http_cache::SliceIndex;
use crate::overlay::FillSource;

/// The id of a fill, unique among those of one object.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FillId(u32);

impl FillId {
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }
}

/// A running fill's entry in its object's table: the slices that it has yet to write.
pub(super) struct FillRange {
    pub id: FillId,
    /// The first slice that the fill has not begun.
    pub next: SliceIndex,
    pub end: SliceIndex,
    /// One past the furthest slice that a reader has requested from this fill.
    pub demand: SliceIndex,
    /// The readers that have requested slices from it.
    pub readers: Vec<Weak<Progress>>,
    /// A peer has requested slices from it. Nothing tells when a peer leaves.
    pub has_peer: bool,
    /// See [`Demand::must_hold`](super::Demand::must_hold).
    pub is_held: bool,
    pub wakeup: Arc<Notify>,
    pub fill_source: watch::Receiver<FillSource>,
}

/// Whether a slice is in memory, on its way, or neither.
pub enum SliceState {
    Present,
    /// A fill is writing it or soon will. The channel tells where that fill reads from.
    InFlight(watch::Receiver<FillSource>),
    Absent,
}

impl FillRange {
    /// Records that a reader is waiting for the slice at `index`.
    pub fn raise_demand(&mut self, index: SliceIndex) {
        self.demand = self.demand.max(index.plus(1));
        self.wake();
    }

    pub fn add_reader(&mut self, reader: &Arc<Progress>) {
        let reader = Arc::downgrade(reader);
        if !self.readers.iter().any(|known| known.ptr_eq(&reader)) {
            self.readers.retain(|known| known.strong_count() > 0);
            self.readers.push(reader);
        }
    }

    pub fn wake(&self) {
        self.wakeup.notify_one();
    }
}
