//! The ghost queue of `hc-lru` and `s3-fifo`.

use super::policy::EntryId;
use super::queues::Queues;

/// The ids of the most recently evicted entries.
pub struct Ghost {
    ids: Queues,
    limit: u64,
}

impl Ghost {
    /// `limit` bounds the total weight that the remembered entries had in the cache.
    pub fn new(limit: u64) -> Self {
        Self {
            ids: Queues::default(),
            limit,
        }
    }

    /// Adds an entry that is not remembered.
    pub fn remember(&mut self, id: EntryId, weight: u64) {
        if weight <= self.limit {
            while self.ids.weight(0) + weight > self.limit {
                self.ids.pop_oldest(0);
            }
            self.ids.push(0, id, weight, ());
        }
    }

    /// Removes an entry, and tells whether it was remembered.
    pub fn forget(&mut self, id: EntryId) -> bool {
        self.ids.remove(id).is_some()
    }
}
