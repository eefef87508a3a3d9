//! The names of the entries that left most recently.

use super::EntryId;
use super::queues::Queues;

pub struct Ghost {
    names: Queues,
    limit: u64,
}

impl Ghost {
    /// `limit` is the most that the remembered entries weighed together.
    pub fn new(limit: u64) -> Self {
        Self {
            names: Queues::default(),
            limit,
        }
    }

    /// Adds an entry that is not remembered.
    pub fn remember(&mut self, id: EntryId, weight: u64) {
        if weight <= self.limit {
            while self.names.weight(0) + weight > self.limit {
                self.names.pop_oldest(0);
            }
            self.names.push(0, id, weight, ());
        }
    }

    /// Tells whether the entry was remembered.
    pub fn forget(&mut self, id: EntryId) -> bool {
        self.names.remove(id).is_some()
    }
}
