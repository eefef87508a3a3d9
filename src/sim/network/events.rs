//! The clock and event queue of a discrete-event simulation.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use slab::Slab;

/// A queue of events in order of time. Events with equal times leave in the order in which they
/// were added.
pub struct EventQueue<E> {
    pub now: Duration,
    /// Each event's time, its sequence number and its key in `events`.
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

    /// Schedules an event for `delay` from now.
    pub fn add(&mut self, delay: Duration, event: E) {
        self.added += 1;
        let key = self.events.insert(event);
        self.order
            .push(Reverse((self.now + delay, self.added, key)));
    }

    /// Takes the next event and moves the clock to it, if it is no later than `limit`.
    pub fn next_until(&mut self, limit: Duration) -> Option<E> {
        let &Reverse((time, _, key)) = self.order.peek()?;
        if time > limit {
            return None;
        }
        self.order.pop();
        self.now = time;
        Some(self.events.remove(key))
    }
}
