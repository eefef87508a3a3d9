//! Weighted queues under one index, with every operation in constant time.

use std::num::NonZeroU64;

use super::id_table::{HasId, IdTable};
use super::policy::EntryId;

/// An entry's position in the table. It is valid until the entry is removed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Handle(u32);

/// Marks the end of a list, in half the space of an `Option`.
const NIL: Handle = Handle(u32::MAX);

impl Handle {
    fn non_nil(self) -> Option<Self> {
        (self != NIL).then_some(self)
    }
}

/// A node of a doubly linked queue. `T` is the policy's own state for the entry.
pub struct Entry<T> {
    pub id: EntryId,
    pub state: T,
    /// From the high bits down: the weight, one bit for the queue, and a one. Never being zero
    /// lets the table mark a free position without a tag.
    weight_and_queue: NonZeroU64,
    older: Handle,
    newer: Handle,
}

fn pack(weight: u64, queue: usize) -> NonZeroU64 {
    NonZeroU64::MIN | weight << 2 | (queue as u64) << 1
}

impl<T> Entry<T> {
    pub fn weight(&self) -> u64 {
        self.weight_and_queue.get() >> 2
    }

    pub fn queue(&self) -> usize {
        (self.weight_and_queue.get() >> 1 & 1) as usize
    }
}

impl<T> HasId for Entry<T> {
    fn id(&self) -> EntryId {
        self.id
    }
}

/// The two ends of one queue, and its total weight.
#[derive(Clone, Copy)]
struct Ends {
    oldest: Handle,
    newest: Handle,
    weight: u64,
}

/// One or two doubly linked queues that share one index by id. Each entry is in exactly one of them.
pub struct Queues<T = (), const N: usize = 1> {
    entries: IdTable<Entry<T>>,
    ends: [Ends; N],
}

impl<T, const N: usize> Default for Queues<T, N> {
    fn default() -> Self {
        const { assert!(N <= 2) };
        let ends = [Ends {
            oldest: NIL,
            newest: NIL,
            weight: 0,
        }; N];
        Self {
            entries: IdTable::default(),
            ends,
        }
    }
}

impl<T, const N: usize> std::ops::Index<Handle> for Queues<T, N> {
    type Output = Entry<T>;

    fn index(&self, handle: Handle) -> &Entry<T> {
        &self.entries[handle.0]
    }
}

impl<T, const N: usize> Queues<T, N> {
    /// The number of entries in all queues.
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn weight(&self, queue: usize) -> u64 {
        self.ends[queue].weight
    }

    pub fn find(&self, id: EntryId) -> Option<Handle> {
        self.entries.position(id).map(Handle)
    }

    pub fn get(&self, id: EntryId) -> Option<&Entry<T>> {
        self.entries.get(id)
    }

    pub fn reserve(&mut self, count: usize) {
        self.entries.reserve(count);
    }

    pub fn oldest(&self, queue: usize) -> Option<Handle> {
        self.ends[queue].oldest.non_nil()
    }

    pub fn newer(&self, handle: Handle) -> Option<Handle> {
        self[handle].newer.non_nil()
    }

    pub fn state_mut(&mut self, handle: Handle) -> &mut T {
        &mut self.entry_mut(handle).state
    }

    /// Adds an entry that is in no queue, as the newest of one.
    pub fn push(&mut self, queue: usize, id: EntryId, weight: u64, state: T) {
        let entry = Entry {
            id,
            state,
            weight_and_queue: pack(weight, queue),
            older: NIL,
            newer: NIL,
        };
        let handle = Handle(self.entries.insert(entry));
        self.link(handle, queue);
    }

    /// Makes an entry the newest of a queue, which may be its own.
    pub fn requeue(&mut self, handle: Handle, queue: usize) {
        self.unlink(handle);
        self.link(handle, queue);
    }

    pub fn take(&mut self, handle: Handle) -> Entry<T> {
        self.unlink(handle);
        self.entries.remove_at(handle.0)
    }

    pub fn remove(&mut self, id: EntryId) -> Option<Entry<T>> {
        Some(self.take(self.find(id)?))
    }

    pub fn pop_oldest(&mut self, queue: usize) -> Option<Entry<T>> {
        Some(self.take(self.oldest(queue)?))
    }

    fn entry_mut(&mut self, handle: Handle) -> &mut Entry<T> {
        &mut self.entries[handle.0]
    }

    fn unlink(&mut self, handle: Handle) {
        let entry = &self[handle];
        let queue = entry.queue();
        let Entry { older, newer, .. } = *entry;
        self.ends[queue].weight -= entry.weight();
        match older.non_nil() {
            Some(older) => self.entry_mut(older).newer = newer,
            None => self.ends[queue].oldest = newer,
        }
        match newer.non_nil() {
            Some(newer) => self.entry_mut(newer).older = older,
            None => self.ends[queue].newest = older,
        }
    }

    fn link(&mut self, handle: Handle, queue: usize) {
        let previous = std::mem::replace(&mut self.ends[queue].newest, handle);
        let entry = self.entry_mut(handle);
        entry.weight_and_queue = pack(entry.weight(), queue);
        entry.older = previous;
        entry.newer = NIL;
        self.ends[queue].weight += self[handle].weight();
        match previous.non_nil() {
            Some(previous) => self.entry_mut(previous).newer = handle,
            None => self.ends[queue].oldest = handle,
        }
    }
}
