//! Weighted queues under one index, with every operation in constant time.

use foldhash::HashMap;
use slab::Slab;

use super::EntryId;

/// Where an entry is kept, for as long as it stays.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place(u32);

const NOWHERE: Place = Place(u32::MAX);

impl Place {
    fn some(self) -> Option<Self> {
        (self != NOWHERE).then_some(self)
    }
}

/// `T` is what the policy notes about the entry.
pub struct Entry<T> {
    pub id: EntryId,
    pub weight: u64,
    pub note: T,
    queue: u8,
    older: Place,
    newer: Place,
}

impl<T> Entry<T> {
    pub fn queue(&self) -> usize {
        self.queue.into()
    }
}

#[derive(Clone, Copy)]
struct Ends {
    oldest: Place,
    newest: Place,
    weight: u64,
}

/// Each entry is in one of `N` queues.
pub struct Queues<T = (), const N: usize = 1> {
    places: HashMap<EntryId, Place>,
    entries: Slab<Entry<T>>,
    ends: [Ends; N],
}

impl<T, const N: usize> Default for Queues<T, N> {
    fn default() -> Self {
        let ends = [Ends {
            oldest: NOWHERE,
            newest: NOWHERE,
            weight: 0,
        }; N];
        Self {
            places: HashMap::default(),
            entries: Slab::new(),
            ends,
        }
    }
}

impl<T, const N: usize> std::ops::Index<Place> for Queues<T, N> {
    type Output = Entry<T>;

    fn index(&self, place: Place) -> &Entry<T> {
        &self.entries[place.0 as usize]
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

    pub fn find(&self, id: EntryId) -> Option<Place> {
        self.places.get(&id).copied()
    }

    pub fn oldest(&self, queue: usize) -> Option<Place> {
        self.ends[queue].oldest.some()
    }

    pub fn newer(&self, place: Place) -> Option<Place> {
        self[place].newer.some()
    }

    pub fn note(&mut self, place: Place) -> &mut T {
        &mut self.entry(place).note
    }

    /// Adds an entry that is in no queue, as the newest of one.
    pub fn push(&mut self, queue: usize, id: EntryId, weight: u64, note: T) {
        let entry = Entry {
            id,
            weight,
            note,
            queue: 0,
            older: NOWHERE,
            newer: NOWHERE,
        };
        let place = Place(self.entries.insert(entry) as u32);
        self.places.insert(id, place);
        self.link(place, queue);
    }

    /// Makes an entry the newest of a queue, which may be its own.
    pub fn requeue(&mut self, place: Place, queue: usize) {
        self.unlink(place);
        self.link(place, queue);
    }

    pub fn take(&mut self, place: Place) -> Entry<T> {
        self.unlink(place);
        let entry = self.entries.remove(place.0 as usize);
        self.places.remove(&entry.id);
        entry
    }

    pub fn remove(&mut self, id: EntryId) -> Option<Entry<T>> {
        Some(self.take(self.find(id)?))
    }

    pub fn pop_oldest(&mut self, queue: usize) -> Option<Entry<T>> {
        Some(self.take(self.oldest(queue)?))
    }

    fn entry(&mut self, place: Place) -> &mut Entry<T> {
        &mut self.entries[place.0 as usize]
    }

    fn unlink(&mut self, place: Place) {
        let (
            Entry {
                older,
                newer,
                weight,
                ..
            },
            queue,
        ) = (&self[place], self[place].queue());
        let (older, newer, weight) = (*older, *newer, *weight);
        self.ends[queue].weight -= weight;
        match older.some() {
            Some(older) => self.entry(older).newer = newer,
            None => self.ends[queue].oldest = newer,
        }
        match newer.some() {
            Some(newer) => self.entry(newer).older = older,
            None => self.ends[queue].newest = older,
        }
    }

    fn link(&mut self, place: Place, queue: usize) {
        let before = std::mem::replace(&mut self.ends[queue].newest, place);
        let entry = self.entry(place);
        (entry.queue, entry.older, entry.newer) = (queue as u8, before, NOWHERE);
        self.ends[queue].weight += self[place].weight;
        match before.some() {
            Some(before) => self.entry(before).newer = place,
            None => self.ends[queue].oldest = place,
        }
    }
}
