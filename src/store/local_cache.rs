//! Each thread's short cuts to the objects that it lately found. A look-up in the index also writes
//! to a queue that all threads share; one here touches only the object.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use thread_local::ThreadLocal;

use super::object::Object;
use crate::http_cache::Key;

const SLOTS: usize = 8192;

#[derive(Default)]
pub struct LocalIndexCache(ThreadLocal<RefCell<Vec<Weak<Object>>>>);

impl LocalIndexCache {
    /// The object that the index would give for a key, or else what `look_up` gives.
    pub fn find(
        &self,
        key: &Key,
        hash: u64,
        look_up: impl FnOnce() -> Option<Arc<Object>>,
    ) -> Option<Arc<Object>> {
        let (slots, slot) = (
            self.0
                .get_or(|| RefCell::new((0..SLOTS).map(|_| Weak::new()).collect())),
            hash as usize % SLOTS,
        );
        // An object that varies on nothing answers every request, so whatever is listed after it unlists it.
        let is_the_answer = |object: &Arc<Object>| {
            object.key == *key && object.head().vary_key.is_empty() && object.is_indexed()
        };
        let known = slots.borrow()[slot].upgrade();
        known
            .filter(is_the_answer)
            .or_else(|| look_up().inspect(|found| slots.borrow_mut()[slot] = Arc::downgrade(found)))
    }
}
