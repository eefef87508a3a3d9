//! A cache of names and sizes under one policy.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Serialize;

use super::request::Request;
use crate::eviction::{EntryId, Policy, PolicyKind};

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
}

impl fmt::Display for Capacity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Objects(count) => write!(f, "{count} objects"),
            Self::Bytes(bytes) => write!(f, "{}", ByteSize(bytes)),
        }
    }
}

/// Its methods call `left` with each entry that leaves.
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

    /// Tells whether a request is a hit.
    pub fn look_up(&mut self, request: &Request, left: impl FnMut(EntryId)) -> bool {
        std::iter::from_fn(|| self.policy.expire(request.time)).for_each(left);
        request
            .next
            .into_iter()
            .for_each(|next| self.policy.foresee(next));
        self.policy.touch(request.id)
    }

    /// Stores an object that is not here, unless it is larger than the cache. Tells whether it did.
    pub fn store(&mut self, request: &Request, mut left: impl FnMut(EntryId)) -> bool {
        let weight = if matches!(self.capacity, Capacity::Bytes(_)) {
            request.size.max(1)
        } else {
            1
        };
        let Some(room) = self.capacity.amount().checked_sub(weight) else {
            return false;
        };
        while self.policy.weight() > room
            && let Some(id) = self.policy.evict()
        {
            left(id);
        }
        self.policy.insert(request.id, weight, request.provenance);
        true
    }

    /// Looks a request up, and stores it if it missed. Tells whether it hit.
    pub fn serve(&mut self, request: &Request) -> bool {
        let is_hit = self.look_up(request, drop);
        if !is_hit {
            self.store(request, drop);
        }
        is_hit
    }
}
