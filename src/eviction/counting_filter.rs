//! A counting Bloom filter of references.

use super::policy::EntryId;

/// An entry's counters lie in one block of this many, two to a byte.
const BLOCK: usize = 64;
const HASHES: usize = 4;
const MAX_COUNT: u8 = 15;
/// Large because the filter also counts evicted entries, several for each that is cached.
const COUNTERS_PER_ENTRY: usize = 32;

/// Approximate reference counts for more entries than a cache holds. A hash collision can make a
/// count too high, but never too low.
pub struct CountingFilter {
    /// The length is a power of two.
    blocks: Vec<[u8; BLOCK / 2]>,
}

impl Default for CountingFilter {
    fn default() -> Self {
        Self {
            blocks: vec![[0; BLOCK / 2]; 1024],
        }
    }
}

/// The position of a counter within its byte.
fn shift(cell: usize) -> usize {
    4 * (cell % 2)
}

impl CountingFilter {
    /// Returns an entry's block, and the positions of its counters in that block.
    fn locate(&self, EntryId(hash): EntryId) -> (usize, [usize; HASHES]) {
        let block = (hash >> 32) as usize & (self.blocks.len() - 1);
        let cells = std::array::from_fn(|n| (hash >> (6 * n)) as usize % BLOCK);
        (block, cells)
    }

    pub fn count(&self, id: EntryId) -> u8 {
        let (block, cells) = self.locate(id);
        cells.iter().fold(MAX_COUNT, |least, &cell| {
            least.min(self.blocks[block][cell / 2] >> shift(cell) & MAX_COUNT)
        })
    }

    /// Adds a reference. Only the lowest counters rise, which keeps
    /// entries that share a counter from inflating each other.
    pub fn add(&mut self, id: EntryId) {
        self.raise_to(id, self.count(id) + 1);
    }

    /// Makes an entry's count at least `count`.
    pub fn raise_to(&mut self, id: EntryId, count: u8) {
        let count = count.min(MAX_COUNT);
        let (block, cells) = self.locate(id);
        for cell in cells {
            let pair = &mut self.blocks[block][cell / 2];
            let old = *pair >> shift(cell) & MAX_COUNT;
            *pair += count.saturating_sub(old) << shift(cell);
        }
    }

    pub fn halve(&mut self) {
        for pair in self.blocks.as_flattened_mut() {
            *pair = *pair >> 1 & 0x77;
        }
    }

    /// Grows to suit a cache of `entries`. An entry's block is its hash masked by the length, so
    /// doubling by repetition keeps every count.
    pub fn grow_for(&mut self, entries: usize) {
        let wanted = (entries * COUNTERS_PER_ENTRY)
            .div_ceil(BLOCK)
            .next_power_of_two();
        self.blocks
            .reserve_exact(wanted.saturating_sub(self.blocks.len()));
        while self.blocks.len() < wanted {
            self.blocks.extend_from_within(..);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_survive_growth_and_decay_by_halves() {
        let mut filter = CountingFilter::default();
        let id = EntryId(0xfedc_ba98_7654_3210);
        for _ in 0..20 {
            filter.add(id);
        }
        assert_eq!(filter.count(id), MAX_COUNT);
        filter.grow_for(100_000);
        filter.halve();
        assert_eq!(filter.count(id), 7);
        assert_eq!(filter.count(EntryId(1)), 0);
    }
}
