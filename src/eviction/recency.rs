//! A weighted list in order of use, with every operation in constant time.

use foldhash::HashMap;
use slab::Slab;

use super::EntryId;

struct Node {
    id: EntryId,
    weight: u64,
    older: Option<u32>,
    newer: Option<u32>,
}

#[derive(Default)]
pub struct Recency {
    positions: HashMap<EntryId, u32>,
    nodes: Slab<Node>,
    oldest: Option<u32>,
    newest: Option<u32>,
    weight: u64,
}

impl Recency {
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn weight(&self) -> u64 {
        self.weight
    }

    pub fn oldest(&self) -> Option<EntryId> {
        Some(self.nodes[self.oldest? as usize].id)
    }

    /// Adds an entry that is not in the list, as the newest.
    pub fn push(&mut self, id: EntryId, weight: u64) {
        let position = self.nodes.insert(Node { id, weight, older: None, newer: None }) as u32;
        self.positions.insert(id, position);
        self.weight += weight;
        self.link_as_newest(position);
    }

    /// Makes an entry the newest and returns its weight, if it is in the list.
    pub fn refresh(&mut self, id: EntryId) -> Option<u64> {
        let position = *self.positions.get(&id)?;
        self.unlink(position);
        self.link_as_newest(position);
        Some(self.nodes[position as usize].weight)
    }

    /// Returns the entry's weight, if it was in the list.
    pub fn remove(&mut self, id: EntryId) -> Option<u64> {
        let position = self.positions.remove(&id)?;
        self.unlink(position);
        let weight = self.nodes.remove(position as usize).weight;
        self.weight -= weight;
        Some(weight)
    }

    pub fn pop_oldest(&mut self) -> Option<(EntryId, u64)> {
        let id = self.oldest()?;
        Some((id, self.remove(id)?))
    }

    fn unlink(&mut self, position: u32) {
        let Node { older, newer, .. } = self.nodes[position as usize];
        match older {
            Some(older) => self.nodes[older as usize].newer = newer,
            None => self.oldest = newer,
        }
        match newer {
            Some(newer) => self.nodes[newer as usize].older = older,
            None => self.newest = older,
        }
    }

    fn link_as_newest(&mut self, position: u32) {
        let node = &mut self.nodes[position as usize];
        (node.older, node.newer) = (self.newest, None);
        match self.newest.replace(position) {
            Some(before) => self.nodes[before as usize].newer = Some(position),
            None => self.oldest = Some(position),
        }
    }
}
