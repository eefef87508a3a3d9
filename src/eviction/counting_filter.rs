//! A counting Bloom filter: reference counts, never too low, for more entries than a cache holds.

use super::EntryId;

/// An entry's counters share one cache line.
const BLOCK: usize = 64;
const HASHES: usize = 4;
const MAX_COUNT: u8 = 15;
/// The filter also remembers entries that have left, several for each that is present.
const COUNTERS_AN_ENTRY: usize = 32;

pub struct CountingFilter {
    /// The length is a power of two.
    blocks: Vec<[u8; BLOCK]>,
}

impl Default for CountingFilter {
    fn default() -> Self {
        Self {
            blocks: vec![[0; BLOCK]; 1024],
        }
    }
}

impl CountingFilter {
    fn place(&self, EntryId(hash): EntryId) -> (usize, [usize; HASHES]) {
        let block = (hash >> 32) as usize & (self.blocks.len() - 1);
        (
            block,
            std::array::from_fn(|n| (hash >> (6 * n)) as usize % BLOCK),
        )
    }

    pub fn count(&self, id: EntryId) -> u8 {
        let (block, cells) = self.place(id);
        cells.iter().fold(MAX_COUNT, |least, &cell| {
            least.min(self.blocks[block][cell])
        })
    }

    /// Adds a reference. Only the lowest counters rise, which keeps
    /// entries that share a counter from inflating each other.
    pub fn add(&mut self, id: EntryId) {
        let count = (self.count(id) + 1).min(MAX_COUNT);
        let (block, cells) = self.place(id);
        for cell in cells {
            let counter = &mut self.blocks[block][cell];
            *counter = count.max(*counter);
        }
    }

    pub fn halve(&mut self) {
        self.blocks
            .as_flattened_mut()
            .iter_mut()
            .for_each(|counter| *counter /= 2);
    }

    /// Grows to suit a cache of `entries`. An entry's block is its hash masked by the length, so
    /// doubling by repetition keeps every count.
    pub fn fit(&mut self, entries: usize) {
        while self.blocks.len() * BLOCK < entries * COUNTERS_AN_ENTRY {
            self.blocks.extend_from_within(..);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_survive_growth_and_fade_by_halves() {
        let (mut filter, id) = (CountingFilter::default(), EntryId(0xfedc_ba98_7654_3210));
        (0..20).for_each(|_| filter.add(id));
        assert_eq!(filter.count(id), MAX_COUNT);
        filter.fit(100_000);
        filter.halve();
        assert_eq!((filter.count(id), filter.count(EntryId(1))), (7, 0));
    }
}
