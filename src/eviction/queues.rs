//! Weighted queues under one index, with every operation in constant time.

use foldhash::HashMap;
use slab::Slab;

use super::policy::EntryId;

/// An entry's index in the slab. It is valid until the entry is removed.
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
    pub weight: u64,
    pub state: T,
    queue: u8,
    older: Handle,
    newer: Handle,
}

impl<T> Entry<T> {
    pub fn queue(&self) -> usize {
        self.queue.into()
    }
}

/// The two ends of one queue, and its total weight.
#[derive(Clone, Copy)]
struct Ends {
    oldest: Handle,
    newest: Handle,
    weight: u64,
}

/// `N` doubly linked queues that share one index by id. Each entry is in exactly one of them.
pub struct Queues<T = (), const N: usize = 1> {
    handles: HashMap<EntryId, Handle>,
    entries: Slab<Entry<T>>,
    ends: [Ends; N],
}

impl<T, const N: usize> Default for Queues<T, N> {
    fn default() -> Self {
        let ends = [Ends {
            oldest: NIL,
            newest: NIL,
            weight: 0,
        }; N];
        Self {
            handles: HashMap::default(),
            entries: Slab::new(),
            ends,
        }
    }
}

impl<T, const N: usize> std::ops::Index<Handle> for Queues<T, N> {
    type Output = Entry<T>;

    fn index(&self, handle: Handle) -> &Entry<T> {
        &self.entries[handle.0 as usize]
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
        self.handles.get(&id).copied()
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
            weight,
            state,
            queue: 0,
            older: NIL,
            newer: NIL,
        };
        let handle = Handle(self.entries.insert(entry) as u32);
        self.handles.insert(id, handle);
        self.link(handle, queue);
    }

    /// Makes an entry the newest of a queue, which may be its own.
    pub fn requeue(&mut self, handle: Handle, queue: usize) {
        self.unlink(handle);
        self.link(handle, queue);
    }

    pub fn take(&mut self, handle: Handle) -> Entry<T> {
        self.unlink(handle);
        let entry = self.entries.remove(handle.0 as usize);
        self.handles.remove(&entry.id);
        entry
    }

    pub fn remove(&mut self, id: EntryId) -> Option<Entry<T>> {
        Some(self.take(self.find(id)?))
    }

    pub fn pop_oldest(&mut self, queue: usize) -> Option<Entry<T>> {
        Some(self.take(self.oldest(queue)?))
    }

    fn entry_mut(&mut self, handle: Handle) -> &mut Entry<T> {
        &mut self.entries[handle.0 as usize]
    }

    fn unlink(&mut self, handle: Handle) {
        let entry = &self[handle];
        let queue = entry.queue();
        let Entry {
            older,
            newer,
            weight,
            ..
        } = *entry;
        self.ends[queue].weight -= weight;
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
        entry.queue = queue as u8;
        entry.older = previous;
        entry.newer = NIL;
        self.ends[queue].weight += self[handle].weight;
        match previous.non_nil() {
            Some(previous) => self.entry_mut(previous).newer = handle,
            None => self.ends[queue].oldest = handle,
        }
    }
}
