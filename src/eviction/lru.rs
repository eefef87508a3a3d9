//! `lru`: the entry used longest ago leaves first.

use super::recency::Recency;
use super::{EntryId, Policy};

#[derive(Default)]
pub struct Lru(Recency);

impl Policy for Lru {
    fn insert(&mut self, id: EntryId, weight: u64) {
        self.0.push(id, weight);
    }

    fn touch(&mut self, id: EntryId) {
        self.0.refresh(id);
    }

    fn remove(&mut self, id: EntryId) {
        self.0.remove(id);
    }

    fn evict(&mut self) -> Option<EntryId> {
        self.0.pop_oldest().map(|(id, _)| id)
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (0, self.0.weight())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reference_moves_an_entry_to_the_back() {
        let mut lru = Lru::default();
        (1..=3).for_each(|id| lru.insert(EntryId(id), 1));
        lru.touch(EntryId(1));
        assert_eq!(std::iter::from_fn(|| lru.evict()).collect::<Vec<_>>(), [2, 3, 1].map(EntryId));
    }
}
