//! The simulated cache.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Serialize;

use super::request::Request;
use crate::eviction::{ByWorth, EntryId, Policy, PolicyKind};

/// The size of a cache, in objects or in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(tag = "capacity_unit", content = "capacity", rename_all = "snake_case")]
pub enum Capacity {
    Objects(u64),
    Bytes(u64),
}

impl Capacity {
    pub fn amount(self) -> u64 {
        let (Self::Objects(amount) | Self::Bytes(amount)) = self;
        amount
    }

    /// What an object takes of it.
    pub fn weight_of(self, request: &Request) -> u64 {
        match self {
            Self::Objects(_) => 1,
            Self::Bytes(_) => request.size.max(1),
        }
    }
}

impl fmt::Display for Capacity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Objects(count) => write!(f, "{count} objects"),
            Self::Bytes(bytes) => write!(f, "{}", ByteSize(bytes)),
        }
    }
}

/// A cache that holds only ids and sizes, under one eviction policy. Its methods call `on_evict`
/// with each entry that is evicted or expires.
pub struct Cache {
    policy: Box<dyn Policy>,
    capacity: Capacity,
}

impl Cache {
    pub fn new(kind: PolicyKind, capacity: Capacity, lifetime: Duration) -> Self {
        Self {
            policy: kind.build(capacity.amount(), lifetime),
            capacity,
        }
    }

    /// Makes the policy weigh each entry's references by its worth, as under `pool`.
    pub fn by_worth(self) -> Self {
        Self {
            policy: Box::new(ByWorth::new(self.policy, self.capacity.amount())),
            ..self
        }
    }

    /// Expires entries up to the request's time, and tells whether the request is a hit.
    pub fn look_up(&mut self, request: &Request, mut on_evict: impl FnMut(EntryId)) -> bool {
        while let Some(id) = self.policy.expire(request.time) {
            on_evict(id);
        }
        if let Some(next) = request.next {
            self.policy.set_next_reference(next);
        }
        self.policy.touch(request.id)
    }

    /// Stores an object that is not cached, unless it is larger than the cache. Tells whether it
    /// was stored.
    pub fn store(&mut self, request: &Request, mut on_evict: impl FnMut(EntryId)) -> bool {
        let weight = self.capacity.weight_of(request);
        let Some(max_used) = self.capacity.amount().checked_sub(weight) else {
            return false;
        };
        while self.policy.weight() > max_used
            && let Some(id) = self.policy.evict()
        {
            on_evict(id);
        }
        self.policy.insert(request.id, weight, request.provenance);
        true
    }

    /// Looks a request up, and stores it if it missed. Tells whether it hit.
    pub fn serve(&mut self, request: &Request) -> bool {
        let is_hit = self.look_up(request, |_| ());
        if !is_hit {
            self.store(request, |_| ());
        }
        is_hit
    }
}
