//! A per-thread cache of index look-ups. A look-up in the index also writes to a queue that all
//! threads share; one here touches only the object.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use thread_local::ThreadLocal;

use super::object::Object;
use super::prefetch::PrefetchHints;
use crate::http_cache::Key;

const BUCKETS: usize = 4096;

/// A table, one for each thread, from a key's hash to the object last found for it. A key has two
/// buckets to choose from.
#[derive(Default)]
pub struct LocalIndexCache(ThreadLocal<RefCell<Vec<Bucket>>>);

/// One remembered look-up.
#[derive(Clone, Default)]
struct Bucket {
    hash: u64,
    object: Weak<Object>,
    hints: PrefetchHints,
}

impl LocalIndexCache {
    /// The object that the index would return for `key`. Calls `look_up` if it is not cached.
    pub fn get_or_look_up(
        &self,
        key: &Key,
        hash: u64,
        look_up: impl FnOnce() -> Option<Arc<Object>>,
    ) -> Option<Arc<Object>> {
        let buckets = self
            .0
            .get_or(|| RefCell::new(vec![Bucket::default(); BUCKETS]));
        let first = hash as usize % BUCKETS;
        let second = (hash >> 32) as usize % BUCKETS;
        for position in [first, second] {
            let bucket = &buckets.borrow()[position];
            if bucket.hash != hash {
                continue;
            }
            bucket.hints.prefetch();
            // An object without Vary matches every request, so any later insertion under its key
            // removes it from the index. If it is still indexed, it is therefore still the right one.
            if let Some(object) = bucket.object.upgrade()
                && object.key == *key
                && object.head().vary_key.is_empty()
                && object.is_indexed()
            {
                return Some(object);
            }
        }
        let found = look_up()?;
        if found.head().vary_key.is_empty() {
            let mut buckets = buckets.borrow_mut();
            let is_first_free =
                buckets[first].hash == hash || buckets[first].object.strong_count() == 0;
            buckets[if is_first_free { first } else { second }] = Bucket {
                hash,
                object: Arc::downgrade(&found),
                hints: hints_for(&found),
            };
        }
        Some(found)
    }
}

/// What a hit on `object` reads.
fn hints_for(object: &Object) -> PrefetchHints {
    let mut hints = PrefetchHints::default();
    let head = object.head();
    hints.add(object);
    hints.add(object.key.as_str());
    hints.add(&**head);
    hints.add(head.stored_headers());
    if let Some((_, value)) = head.stored_headers().first() {
        hints.add(value.as_bytes());
    }
    if let Some(slice) = object.table.read().slices.values().next() {
        hints.add(slice);
        hints.add(&**slice);
        if let Some(bytes) = slice.complete_bytes() {
            hints.add(&bytes[..]);
        }
    }
    hints
}
