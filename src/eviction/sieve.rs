//! `sieve`, from "SIEVE is Simpler than LRU": a hand sweeps one queue from old to new, and spares
//! once each entry that was used since it last passed.

use super::queues::{Place, Queues};
use super::{EntryId, Policy, Provenance};

#[derive(Default)]
pub struct Sieve {
    /// The note tells whether the entry was used.
    queue: Queues<bool>,
    hand: Option<Place>,
}

impl Policy for Sieve {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        self.queue.push(0, id, weight, false);
    }

    fn touch(&mut self, id: EntryId) -> bool {
        self.queue
            .find(id)
            .map(|place| *self.queue.note(place) = true)
            .is_some()
    }

    fn remove(&mut self, id: EntryId) {
        let Some(place) = self.queue.find(id) else {
            return;
        };
        if self.hand == Some(place) {
            self.hand = self.queue.newer(place);
        }
        self.queue.take(place);
    }

    fn evict(&mut self) -> Option<EntryId> {
        loop {
            let place = self.hand.or(self.queue.oldest(0))?;
            self.hand = self.queue.newer(place);
            if !std::mem::take(self.queue.note(place)) {
                return Some(self.queue.take(place).id);
            }
        }
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (0, self.queue.weight(0))
    }
}
