//! `sieve`, from "SIEVE is Simpler than LRU": a hand sweeps one queue from old to new, and spares
//! once each entry that was used since it last passed.

use super::policy::{EntryId, Policy, Provenance, Standing};
use super::queues::{Handle, Queues};

/// The SIEVE policy.
#[derive(Default)]
pub struct Sieve {
    /// An entry's state tells whether it was used since the hand last passed.
    queue: Queues<bool>,
    hand: Option<Handle>,
}

impl Policy for Sieve {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        self.queue.push(0, id, weight, false);
    }

    fn touch(&mut self, id: EntryId) -> bool {
        let Some(handle) = self.queue.find(id) else {
            return false;
        };
        *self.queue.state_mut(handle) = true;
        true
    }

    fn remove(&mut self, id: EntryId) {
        let Some(handle) = self.queue.find(id) else {
            return;
        };
        if self.hand == Some(handle) {
            self.hand = self.queue.newer(handle);
        }
        self.queue.take(handle);
    }

    fn evict(&mut self) -> Option<EntryId> {
        loop {
            let handle = self.hand.or(self.queue.oldest(0))?;
            self.hand = self.queue.newer(handle);
            if !std::mem::take(self.queue.state_mut(handle)) {
                return Some(self.queue.take(handle).id);
            }
        }
    }

    fn standing(&self, id: EntryId) -> Option<Standing> {
        let entry = self.queue.get(id)?;
        Some(Standing::new(entry.weight(), 1 + u64::from(entry.state)))
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (0, self.queue.weight(0))
    }
}
