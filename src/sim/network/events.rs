//! Events in order of time; those of one moment in the order that they were added.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use slab::Slab;

pub struct EventQueue<E> {
    pub now: Duration,
    order: BinaryHeap<Reverse<(Duration, u64, usize)>>,
    events: Slab<E>,
    added: u64,
}

impl<E> EventQueue<E> {
    pub fn new() -> Self {
        Self {
            now: Duration::ZERO,
            order: BinaryHeap::new(),
            events: Slab::new(),
            added: 0,
        }
    }

    pub fn add(&mut self, wait: Duration, event: E) {
        self.added += 1;
        self.order.push(Reverse((
            self.now + wait,
            self.added,
            self.events.insert(event),
        )));
    }

    /// Moves the clock to the next event, if that is no later than `limit`.
    pub fn next_until(&mut self, limit: Duration) -> Option<E> {
        let &Reverse((time, _, key)) = self
            .order
            .peek()
            .filter(|Reverse((time, ..))| *time <= limit)?;
        self.order.pop();
        self.now = time;
        Some(self.events.remove(key))
    }
}
