//! A count of bytes in use against a limit.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A limit in bytes, and the sum of the live charges against it. The sum may exceed the limit.
pub struct Quota {
    limit: u64,
    used: AtomicU64,
}

/// Bytes counted against a quota until this is dropped.
pub struct Charge {
    quota: Arc<Quota>,
    bytes: AtomicU64,
}

impl Quota {
    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self {
            limit,
            used: AtomicU64::new(0),
        })
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn is_exceeded(&self) -> bool {
        self.used() > self.limit
    }

    pub fn empty_charge(self: &Arc<Self>) -> Charge {
        Charge {
            quota: self.clone(),
            bytes: AtomicU64::new(0),
        }
    }

    /// A charge for `bytes`, unless it would exceed the limit.
    pub fn try_charge(self: &Arc<Self>, bytes: u64) -> Option<Charge> {
        let charge = self.empty_charge();
        charge.add(bytes);
        (!self.is_exceeded()).then_some(charge)
    }
}

impl Charge {
    pub fn add(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
        self.quota.used.fetch_add(bytes, Relaxed);
    }

    pub fn set(&self, bytes: u64) {
        let before = self.bytes.swap(bytes, Relaxed);
        self.quota
            .used
            .fetch_add(bytes.wrapping_sub(before), Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.quota.used.fetch_sub(*self.bytes.get_mut(), Relaxed);
    }
}
