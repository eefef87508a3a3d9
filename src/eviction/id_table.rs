//! A table of entries by id, with little overhead: a disk's index has millions.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use slab::Slab;

use super::policy::EntryId;

/// An entry that knows its id, so that the table need not store it again.
pub trait HasId {
    fn id(&self) -> EntryId;
}

/// Entries in a slab, found by their ids. An entry keeps its position until it is removed.
pub struct IdTable<T> {
    positions: HashTable<u32>,
    entries: Slab<T>,
    hasher: foldhash::fast::RandomState,
}

impl<T> Default for IdTable<T> {
    fn default() -> Self {
        Self {
            positions: HashTable::new(),
            entries: Slab::new(),
            hasher: Default::default(),
        }
    }
}

impl<T: HasId> IdTable<T> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// One more than any position that is in use.
    pub fn end(&self) -> u32 {
        self.entries.capacity() as u32
    }

    /// Makes space for `count` more entries at once, which leaves no smaller tables behind.
    pub fn reserve(&mut self, count: usize) {
        let hash_at = |&at: &u32| self.hasher.hash_one(self.entries[at as usize].id());
        self.positions.reserve(count, hash_at);
        self.entries.reserve_exact(count);
    }

    pub fn position(&self, id: EntryId) -> Option<u32> {
        let has_id = |&at: &u32| self.entries[at as usize].id() == id;
        self.positions
            .find(self.hasher.hash_one(id), has_id)
            .copied()
    }

    pub fn get(&self, id: EntryId) -> Option<&T> {
        self.at(self.position(id)?)
    }

    pub fn get_mut(&mut self, id: EntryId) -> Option<&mut T> {
        let position = self.position(id)?;
        Some(&mut self[position])
    }

    pub fn at(&self, position: u32) -> Option<&T> {
        self.entries.get(position as usize)
    }

    /// Adds an entry whose id is not present, and returns its position.
    pub fn insert(&mut self, entry: T) -> u32 {
        let hash = self.hasher.hash_one(entry.id());
        let position = self.entries.insert(entry) as u32;
        let hash_at = |&at: &u32| self.hasher.hash_one(self.entries[at as usize].id());
        self.positions.insert_unique(hash, position, hash_at);
        position
    }

    pub fn remove_at(&mut self, position: u32) -> T {
        let entry = self.entries.remove(position as usize);
        let hash = self.hasher.hash_one(entry.id());
        if let Ok(found) = self.positions.find_entry(hash, |&at| at == position) {
            found.remove();
        }
        entry
    }

    pub fn remove(&mut self, id: EntryId) -> Option<T> {
        Some(self.remove_at(self.position(id)?))
    }
}

impl<T> std::ops::Index<u32> for IdTable<T> {
    type Output = T;

    fn index(&self, position: u32) -> &T {
        &self.entries[position as usize]
    }
}

impl<T> std::ops::IndexMut<u32> for IdTable<T> {
    fn index_mut(&mut self, position: u32) -> &mut T {
        &mut self.entries[position as usize]
    }
}
