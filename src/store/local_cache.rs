//! A per-thread cache of index look-ups. A look-up in the index also writes to a queue that all
//! threads share; one here touches only the object.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use thread_local::ThreadLocal;

use super::object::Object;
use crate::http_cache::Key;

const BUCKETS: usize = 8192;

/// A direct-mapped table, one for each thread, from a key's hash to the object last found for it.
#[derive(Default)]
pub struct LocalIndexCache(ThreadLocal<RefCell<Vec<Weak<Object>>>>);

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
            .get_or(|| RefCell::new((0..BUCKETS).map(|_| Weak::new()).collect()));
        let bucket = hash as usize % BUCKETS;
        let cached = buckets.borrow()[bucket].upgrade();
        // An object without Vary matches every request, so any later insertion under its key
        // removes it from the index. If it is still indexed, it is therefore still the right one.
        if let Some(object) = cached
            && object.key == *key
            && object.head().vary_key.is_empty()
            && object.is_indexed()
        {
            return Some(object);
        }
        let found = look_up()?;
        buckets.borrow_mut()[bucket] = Arc::downgrade(&found);
        Some(found)
    }
}
