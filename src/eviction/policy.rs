//! The trait that every policy implements, and the types in its methods.

use std::time::Duration;

/// The id of a cached entry. It is a well-mixed hash, and stays the same when the entry is evicted
/// and fetched again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId(pub u64);

/// The wait that a hit on an entry spares, in 255ths of the wait for the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Worth(pub u8);

impl Worth {
    pub const FULL: Self = Self(u8::MAX);

    pub fn from_share(share: f64) -> Self {
        Self((share * f64::from(u8::MAX)).round() as u8)
    }

    /// Whether a reference counts, given a random number. It does with a chance equal to the worth.
    pub fn counts(self, random: u64) -> bool {
        random % u64::from(u8::MAX) < self.0.into()
    }
}

/// Where an entry came from. `rp-crp` and `eq-crp` base its lifetime on this.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Provenance {
    /// Identifies the origin.
    pub producer: u64,
    /// How far away the entry was fetched from.
    pub hops: u32,
    pub worth: Worth,
}

impl Provenance {
    /// The hop counts that a node gives a slice, by where it was read from. The store and the
    /// simulator must use the same ones, or their `rp-crp` lifetimes differ.
    pub const DISK_HOPS: u32 = 1;
    pub const PEER_HOPS: u32 = Self::DISK_HOPS + 1;
    pub const ORIGIN_HOPS: u32 = Self::PEER_HOPS + 1;
}

impl Default for Provenance {
    fn default() -> Self {
        Self {
            producer: 0,
            hops: Self::DISK_HOPS,
            worth: Worth::FULL,
        }
    }
}

/// What a policy knows of one entry, apart from how recently it was used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    pub weight: u64,
    /// Its references, as the policy counts them.
    pub count: u8,
    /// It is protected for its popularity.
    pub is_hot: bool,
}

impl Standing {
    /// The standing of an entry that is not hot. The count saturates.
    pub fn new(weight: u64, count: u64) -> Self {
        Self {
            weight,
            count: count.min(u8::MAX.into()) as u8,
            is_hot: false,
        }
    }
}

/// An eviction policy, which decides the order in which entries are evicted. The caller decides
/// when, and frees space before it inserts.
pub trait Policy: Send {
    /// Adds an entry that is not present. This is its first reference.
    fn insert(&mut self, id: EntryId, weight: u64, provenance: Provenance);
    /// Records a reference, if the entry is present. Tells whether it is.
    fn touch(&mut self, id: EntryId) -> bool;
    /// Removes an entry that left the cache for a reason other than eviction.
    fn remove(&mut self, id: EntryId);
    /// Removes and returns the next victim; `None` only if there are no entries.
    fn evict(&mut self) -> Option<EntryId>;
    /// The weight of the entries that are protected for their popularity, and of the rest.
    fn hot_and_cold(&self) -> (u64, u64);

    /// `None` if the entry is not present.
    fn standing(&self, id: EntryId) -> Option<Standing>;

    /// Adds an entry that is not present, as the most recently used of those with its standing.
    fn restore(&mut self, id: EntryId, standing: Standing) {
        self.insert(id, standing.weight, Provenance::default());
        for _ in 1..standing.count {
            self.touch(id);
        }
    }

    /// Tells whether an entry that is not present is worth evicting another for, in a cache where
    /// an insertion is costly. If it is not, the policy counts this as its reference.
    fn admit(&mut self, _id: EntryId, _weight: u64) -> bool {
        true
    }

    /// Prepares for `count` more entries.
    fn reserve(&mut self, _count: usize) {}

    /// Sets the clock, then removes and returns one entry whose lifetime is over. Such an entry is
    /// evicted even if the cache has free space.
    fn expire(&mut self, _now: Duration) -> Option<EntryId> {
        None
    }

    /// Gives the trace position at which the entry about to be inserted or touched will be
    /// referenced again. Only `belady` uses it.
    fn set_next_reference(&mut self, _position: u64) {}

    /// The weight of all entries.
    fn weight(&self) -> u64 {
        let (hot, cold) = self.hot_and_cold();
        hot + cold
    }
}
