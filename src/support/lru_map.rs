//! A bounded map for hints: what may be forgotten at no cost but time.

use std::any::Any;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

/// A thread-safe map that drops its least recently used entries when it is full. It stores a 64-bit
/// hash of each key, seeded at random, and not the key.
pub struct LruMap<K: ?Sized, V> {
    entries: Cache<u64, Entry>,
    hasher: foldhash::quality::RandomState,
    types: PhantomData<fn(&K) -> V>,
}

/// A value of the map's type `V`, and its share of the capacity.
#[derive(Clone)]
struct Entry {
    value: Arc<dyn Any + Send + Sync>,
    weight: u32,
}

fn new_cache(capacity: u64, lifetime: Option<Duration>) -> Cache<u64, Entry> {
    let mut builder = Cache::builder()
        .max_capacity(capacity)
        .weigher(|_, entry: &Entry| entry.weight)
        .eviction_policy(EvictionPolicy::lru());
    if let Some(lifetime) = lifetime {
        builder = builder.time_to_live(lifetime);
    }
    builder.build()
}

impl<K: Hash + ?Sized, V: Clone + Send + Sync + 'static> LruMap<K, V> {
    /// `capacity` counts entries, or their weights. An entry expires `lifetime` after its insertion.
    pub fn new(capacity: u64, lifetime: Option<Duration>) -> Self {
        Self {
            entries: new_cache(capacity, lifetime),
            hasher: Default::default(),
            types: PhantomData,
        }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        let entry = self.entries.get(&self.hasher.hash_one(key))?;
        entry.value.downcast_ref().cloned()
    }

    /// Unlike [`Self::get`], this does not count as a use.
    pub fn contains_key(&self, key: &K) -> bool {
        self.entries.contains_key(&self.hasher.hash_one(key))
    }

    pub fn insert(&self, key: &K, value: V) {
        self.insert_weighted(key, value, 1);
    }

    pub fn insert_weighted(&self, key: &K, value: V, weight: u32) {
        let value = Arc::new(value);
        self.entries
            .insert(self.hasher.hash_one(key), Entry { value, weight });
    }

    /// Inserts `value` if the key is absent, and tells whether it was.
    pub fn insert_if_absent(&self, key: &K, value: V) -> bool {
        let value = Arc::new(value);
        self.entries
            .entry(self.hasher.hash_one(key))
            .or_insert(Entry { value, weight: 1 })
            .is_fresh()
    }

    /// The key's value, which is the default if it was absent. Callers at the same moment get the same one.
    pub fn get_or_default(&self, key: &K, weight: u32) -> V
    where
        V: Default,
    {
        if let Some(value) = self.get(key) {
            return value;
        }
        let value = Arc::new(V::default());
        let entry = self
            .entries
            .entry(self.hasher.hash_one(key))
            .or_insert(Entry { value, weight });
        entry
            .value()
            .value
            .downcast_ref()
            .cloned()
            .unwrap_or_default()
    }

    /// Removes an entry and returns its value, unless it has expired.
    pub fn remove(&self, key: &K) -> Option<V> {
        // Looking first is cheaper for an absent key, and moka's `remove` returns expired entries.
        if !self.contains_key(key) {
            return None;
        }
        let entry = self.entries.remove(&self.hasher.hash_one(key))?;
        entry.value.downcast_ref().cloned()
    }

    /// Drops the entries that have expired, which an idle map does not do by itself, and returns
    /// the number left.
    pub fn prune(&self) -> u64 {
        self.entries.run_pending_tasks();
        self.entries.entry_count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_map_drops_the_least_recently_used_entry() {
        let map = LruMap::<str, u8>::new(3, None);
        map.insert("a", 1);
        map.insert_weighted("b", 2, 2);
        assert_eq!(map.prune(), 2);
        assert!(!map.insert_if_absent("a", 9));
        assert_eq!(map.get("a"), Some(1));
        map.prune();
        assert!(map.insert_if_absent("c", 3));
        map.prune();
        assert_eq!(map.get("b"), None);
        assert_eq!((map.remove("c"), map.remove("c")), (Some(3), None));
    }
}
