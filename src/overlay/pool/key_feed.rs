//! A node's summary of its own keys, as its nearest peers follow it. A follower gets the Bloom filter
//! once, and then only the keys that were added. Keys leave when the filter is rebuilt, which is due
//! once a fixed share of the cache has turned over. So the traffic follows the rate of misses, and
//! not the size of the cache or of the cluster.

use serde::{Deserialize, Serialize};

use crate::overlay::summary::Summary;

/// A node follows the summaries of at most this many peers: the nearest.
pub const MAX_SUMMARISED_PEERS: usize = 16;
/// A filter is sized for this many times its keys, since a miss looks in several.
const SPARSENESS: usize = 2;
/// A rebuild is due when the keys that were added exceed those of the last rebuild divided by this.
const TURNOVER_DIVISOR: usize = 8;
const MIN_TURNOVER: usize = 32;
/// With more new keys than this, the whole filter is sent, which bounds the size of a message.
const MAX_ADDED: usize = 1 << 16;

/// How much of a feed a follower has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeysPosition {
    /// The number of the rebuild, from 1.
    generation: u64,
    added: usize,
}

/// What brings a follower up to date.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeysUpdate {
    position: KeysPosition,
    /// Takes the place of the follower's filter.
    summary: Option<Summary>,
    added: Vec<u64>,
}

impl KeysUpdate {
    pub fn bytes(&self) -> usize {
        self.summary.as_ref().map_or(0, Summary::bytes) + size_of_val(&*self.added)
    }
}

/// This node's side.
pub struct KeyFeed {
    generation: u64,
    summary: Summary,
    /// How many keys the last rebuild found.
    rebuilt_with: usize,
    added: Vec<u64>,
}

impl Default for KeyFeed {
    fn default() -> Self {
        Self {
            generation: 1,
            summary: Self::summarise(std::iter::empty()),
            rebuilt_with: 0,
            added: Vec::new(),
        }
    }
}

impl KeyFeed {
    /// The filter for [`Self::replace`]. It is made apart, since that may take long.
    pub fn summarise(keys: impl ExactSizeIterator<Item = u64>) -> Summary {
        Summary::of(keys, SPARSENESS)
    }

    /// Starts a new generation from a filter of `count` keys. Their scan began at `since`.
    pub fn replace(&mut self, mut summary: Summary, count: usize, since: KeysPosition) {
        for &key in self.added.iter().skip(since.added) {
            summary.insert(key);
        }
        *self = Self {
            generation: self.generation + 1,
            summary,
            rebuilt_with: count,
            added: Vec::new(),
        };
    }

    pub fn add(&mut self, key: u64) {
        // A key that the filter lists is recorded too, since it may have been evicted and a scan
        // that is running may have passed it.
        self.summary.insert(key);
        self.added.push(key);
    }

    pub fn is_rebuild_due(&self) -> bool {
        self.added.len() > (self.rebuilt_with / TURNOVER_DIVISOR).max(MIN_TURNOVER)
    }

    pub fn summary(&self) -> Summary {
        self.summary.clone()
    }

    pub fn position(&self) -> KeysPosition {
        KeysPosition {
            generation: self.generation,
            added: self.added.len(),
        }
    }

    pub fn update_after(&self, known: KeysPosition) -> KeysUpdate {
        let position = self.position();
        match self.added.get(known.added..) {
            Some(added) if known.generation == self.generation && added.len() <= MAX_ADDED => {
                KeysUpdate {
                    position,
                    summary: None,
                    added: added.to_vec(),
                }
            }
            _ => KeysUpdate {
                position,
                summary: Some(self.summary.clone()),
                added: Vec::new(),
            },
        }
    }
}

/// A follower's copy of one peer's summary.
#[derive(Default)]
pub struct PeerKeys {
    pub position: KeysPosition,
    summary: Option<Summary>,
}

impl PeerKeys {
    pub fn apply(&mut self, update: KeysUpdate) {
        if update.summary.is_some() {
            self.summary = update.summary;
        }
        if let Some(summary) = &mut self.summary {
            for key in update.added {
                summary.insert(key);
            }
            self.position = update.position;
        }
    }

    pub fn lists(&self, key: u64) -> bool {
        self.summary
            .as_ref()
            .is_some_and(|summary| summary.may_contain(key))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_follower_lists_every_key_that_is_held_and_pays_for_the_turnover_alone() {
        let mut random = StdRng::seed_from_u64(1);
        let keys: Vec<u64> = (0..30_000).map(|_| random.random()).collect();
        let mut feed = KeyFeed::default();
        let mut follower = PeerKeys::default();
        let mut bytes = 0;
        for (newest, &key) in keys.iter().enumerate() {
            let held = &keys[newest.saturating_sub(5000)..newest];
            let since = feed.position();
            feed.add(key);
            if feed.is_rebuild_due() {
                feed.replace(KeyFeed::summarise(held.iter().copied()), held.len(), since);
            }
            if newest % 500 == 0 {
                let update = feed.update_after(follower.position);
                bytes += update.bytes();
                follower.apply(update);
                assert!(held.iter().chain([&key]).all(|&key| follower.lists(key)));
            }
        }
        assert!(
            keys[..20_000]
                .iter()
                .filter(|&&key| follower.lists(key))
                .count()
                < 40
        );
        assert!(bytes < 40 * keys.len(), "{bytes}");
    }
}
