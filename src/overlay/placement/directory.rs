//! Which blocks a node and its peers hold. Each node sends the others every change in numbered
//! directory updates, and starts again with its whole table when an update is lost. In the papers'
//! terms, this is a group's pointers and table of free space, and a chain's caching and switching
//! tables.

use std::collections::BTreeMap;
use std::mem::take;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::block::Block;
use crate::config::NodeName;

const MAX_PER_UPDATE: usize = 10_000;

/// What a directory entry says about a node and a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// The node stores the block as its owner.
    Kept,
    /// The node holds the block for viewers who are behind a stream.
    #[serde(rename = "trail")]
    Buffered,
    /// The node has viewers within the block. The entry's count is their number.
    Watched,
}

impl Kind {
    /// The kinds that mean that a node has the block's bytes.
    pub(super) const HELD: [Self; 2] = [Self::Kept, Self::Buffered];
}

/// What a directory entry is about. Each node has a count for it, where 0 means no entry.
type EntryKey = (Kind, Block);

/// A message with the changes to one node's directory entries.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DirectoryUpdate {
    pub from: NodeName,
    number: u64,
    /// The number of the previous update. If `None`, this update replaces all the sender's entries.
    follows: Option<u64>,
    /// The sender's free bytes.
    #[serde(rename = "room")]
    free: u64,
    /// A count of 0 removes an entry.
    #[serde(rename = "statements")]
    pub(super) entries: Vec<(EntryKey, u32)>,
    /// How often the sender's viewers have requested each block that the recipient keeps, or have
    /// left each block that it buffers.
    pub(super) references: Vec<(Block, u32)>,
}

/// The state of the exchange of updates with one peer.
#[derive(Default)]
struct Peer {
    /// The peer's free bytes.
    free: u64,
    is_absent: bool,
    /// The number of the last update from the peer.
    last_received: Option<u64>,
    /// The last update that the peer is assumed to have. If `None`, it needs the whole table.
    last_sent: Option<SentUpdate>,
    /// An update is in flight.
    is_sending: bool,
    /// An update must be sent even if nothing has changed.
    is_due: bool,
    /// Changed entries that are yet to be sent.
    pending: BTreeMap<EntryKey, u32>,
    /// References that are yet to be sent.
    references: BTreeMap<Block, u32>,
}

/// What is remembered of an update that was sent.
#[derive(Clone, Copy)]
struct SentUpdate {
    number: u64,
    free: u64,
}

/// One node's table of which nodes hold or watch which blocks.
pub struct Directory {
    pub name: NodeName,
    /// This node's free bytes.
    pub(super) free: u64,
    /// Each node's count, including this node's own.
    entries: HashMap<EntryKey, Vec<(NodeName, u32)>>,
    peers: BTreeMap<NodeName, Peer>,
    updates_sent: u64,
}

impl Directory {
    pub(super) fn new(name: NodeName, free: u64) -> Self {
        Self {
            name,
            free,
            entries: HashMap::default(),
            peers: BTreeMap::new(),
            updates_sent: 0,
        }
    }

    /// The other nodes that hold a block and can be reached.
    pub fn locations(&self, block: Block) -> impl Iterator<Item = &NodeName> {
        Kind::HELD
            .into_iter()
            .flat_map(move |kind| self.nodes_with(kind, block))
            .filter(|name| self.is_reachable(name))
    }

    pub fn location_count(&self) -> usize {
        let held = self
            .entries
            .iter()
            .filter(|((kind, _), _)| Kind::HELD.contains(kind));
        held.flat_map(|(_, counts)| counts)
            .filter(|(name, _)| *name != self.name)
            .count()
    }

    /// Every node that has this entry, reachable or not.
    pub fn nodes_with(&self, kind: Kind, block: Block) -> impl Iterator<Item = &NodeName> {
        self.entries
            .get(&(kind, block))
            .into_iter()
            .flatten()
            .map(|(name, _)| name)
    }

    /// The sum of all nodes' counts for an entry.
    pub(super) fn count(&self, kind: Kind, block: Block) -> u32 {
        self.entries
            .get(&(kind, block))
            .into_iter()
            .flatten()
            .fold(0, |sum, (_, count)| count.saturating_add(sum))
    }

    pub(super) fn is_reachable(&self, name: &NodeName) -> bool {
        self.peers.get(name).is_some_and(|peer| !peer.is_absent)
    }

    /// A node's free bytes. `None` if it cannot be reached, or has sent no update yet.
    pub(super) fn free_of(&self, name: &NodeName) -> Option<u64> {
        if *name == self.name {
            return Some(self.free);
        }
        let peer = self.peers.get(name)?;
        (!peer.is_absent && peer.last_received.is_some()).then_some(peer.free)
    }

    /// Sets which peers cannot be reached.
    pub fn set_unreachable(&mut self, absent: &[NodeName]) {
        for (name, peer) in &mut self.peers {
            peer.is_absent = absent.contains(name);
        }
    }

    /// Replaces the set of peers. Removes the entries of those that have left, and returns their
    /// keys.
    pub(super) fn set_peers(&mut self, names: impl IntoIterator<Item = NodeName>) -> Vec<EntryKey> {
        let mut former = take(&mut self.peers);
        for name in names {
            if name != self.name {
                // Every peer gets an update, since it may have restarted.
                let peer = self
                    .peers
                    .entry(name)
                    .or_insert_with_key(|name| former.remove(name).unwrap_or_default());
                peer.is_due = true;
            }
        }
        former
            .keys()
            .flat_map(|name| self.remove_entries_of(name))
            .collect()
    }

    /// Sets this node's count for an entry, and queues any change for the peers.
    pub(super) fn set_own(&mut self, kind: Kind, block: Block, count: u32) {
        if self.record(&self.name.clone(), (kind, block), count) {
            for peer in self
                .peers
                .values_mut()
                .filter(|peer| peer.last_sent.is_some())
            {
                peer.pending.insert((kind, block), count);
            }
        }
    }

    /// Queues a reference to a block for the node that holds it.
    pub(super) fn add_reference(&mut self, owner: &NodeName, block: Block) {
        if let Some(peer) = self.peers.get_mut(owner)
            && peer.references.len() < MAX_PER_UPDATE
        {
            *peer.references.entry(block).or_default() += 1;
        }
    }

    /// Records that a node keeps a block that is being handed off to it, before the node says so.
    /// The rest of the block then goes there too.
    pub(super) fn assume_kept(&mut self, owner: &NodeName, block: Block, size: u64) {
        self.record(owner, (Kind::Kept, block), 1);
        if let Some(peer) = self.peers.get_mut(owner) {
            peer.free = peer.free.saturating_sub(size);
        }
    }

    /// Undoes [`Self::assume_kept`] when the node has not accepted the block.
    pub fn retract(&mut self, owner: &NodeName, block: Block) {
        self.record(owner, (Kind::Kept, block), 0);
    }

    /// Sets one node's count for an entry. Tells whether that is a change.
    fn record(&mut self, name: &NodeName, key: EntryKey, count: u32) -> bool {
        let counts = self.entries.entry(key).or_default();
        let before = counts
            .iter()
            .position(|(known, _)| known == name)
            .map_or(0, |index| counts.remove(index).1);
        if count > 0 {
            counts.reserve_exact(1);
            counts.push((name.clone(), count));
        } else if counts.is_empty() {
            self.entries.remove(&key);
        }
        before != count
    }

    fn entries_of(&self, name: &NodeName) -> impl Iterator<Item = (EntryKey, u32)> {
        self.entries.iter().filter_map(move |(&key, counts)| {
            let (_, count) = counts.iter().find(|(node, _)| node == name)?;
            Some((key, *count))
        })
    }

    fn remove_entries_of(&mut self, name: &NodeName) -> Vec<EntryKey> {
        let mut keys: Vec<_> = self.entries_of(name).map(|(key, _)| key).collect();
        keys.sort_unstable();
        for &key in &keys {
            self.record(name, key, 0);
        }
        keys
    }

    /// Applies a peer's update, and returns the entries that may have changed. `None` if the update
    /// is out of sequence, or its sender is not a peer.
    pub(super) fn apply_update(&mut self, update: &DirectoryUpdate) -> Option<Vec<EntryKey>> {
        let peer = self.peers.get_mut(&update.from)?;
        if update.follows.is_some() && update.follows != peer.last_received {
            return None;
        }
        peer.last_received = Some(update.number);
        peer.free = update.free;
        let mut changed = if update.follows.is_none() {
            self.remove_entries_of(&update.from)
        } else {
            Vec::new()
        };
        for &(key, count) in &update.entries {
            self.record(&update.from, key, count);
            changed.push(key);
        }
        Some(changed)
    }

    /// Whether there is an update that should be sent at once.
    pub fn has_pending(&self) -> bool {
        self.peers
            .values()
            .any(|peer| peer.is_ready() && peer.has_changes())
    }

    /// The number of reachable peers that are not up to date.
    pub fn backlog(&self) -> usize {
        let is_behind = |peer: &&Peer| {
            peer.is_sending || peer.has_changes() || peer.has_routine_changes(self.free)
        };
        self.peers
            .values()
            .filter(|peer| !peer.is_absent)
            .filter(is_behind)
            .count()
    }

    /// The updates to send now. Changes to references and free space alone make an update only if
    /// `is_routine`. The result of each must be reported to [`Self::handle_send_result`].
    pub fn take_updates(&mut self, is_routine: bool) -> Vec<(NodeName, DirectoryUpdate)> {
        let is_due = |peer: &Peer| {
            peer.is_ready()
                && (peer.has_changes() || (is_routine && peer.has_routine_changes(self.free)))
        };
        let due: Vec<_> = self
            .peers
            .iter()
            .filter(|(_, peer)| is_due(peer))
            .map(|(name, _)| name.clone())
            .collect();
        due.into_iter()
            .filter_map(|name| self.next_update_for(&name).map(|update| (name, update)))
            .collect()
    }

    fn next_update_for(&mut self, name: &NodeName) -> Option<DirectoryUpdate> {
        let follows = self.peers.get(name)?.last_sent.map(|sent| sent.number);
        if follows.is_none() {
            let whole_table = self.entries_of(&self.name).collect();
            self.peers.get_mut(name)?.pending = whole_table;
        }
        self.updates_sent += 1;
        let peer = self.peers.get_mut(name)?;
        peer.last_sent = Some(SentUpdate {
            number: self.updates_sent,
            free: self.free,
        });
        peer.is_sending = true;
        peer.is_due = false;
        Some(DirectoryUpdate {
            from: self.name.clone(),
            number: self.updates_sent,
            follows,
            free: self.free,
            entries: std::iter::from_fn(|| peer.pending.pop_first())
                .take(MAX_PER_UPDATE)
                .collect(),
            references: take(&mut peer.references).into_iter().collect(),
        })
    }

    /// Records the result of sending an update. A peer that did not apply it gets the whole table
    /// next.
    pub fn handle_send_result(&mut self, name: &NodeName, is_in_sequence: bool) {
        let Some(peer) = self.peers.get_mut(name) else {
            return;
        };
        peer.is_sending = false;
        if !is_in_sequence {
            peer.last_sent = None;
            peer.pending.clear();
        }
    }
}

impl Peer {
    fn is_ready(&self) -> bool {
        !self.is_sending && !self.is_absent
    }

    fn has_routine_changes(&self, free: u64) -> bool {
        !self.references.is_empty() || self.last_sent.is_some_and(|sent| sent.free != free)
    }

    fn has_changes(&self) -> bool {
        self.is_due || self.last_sent.is_none() || !self.pending.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn tables_agree_in_the_end_whatever_is_lost_or_late() {
        for seed in 0..200 {
            let mut random = StdRng::seed_from_u64(seed);
            let [mut a, mut b] = ["a", "b"].map(|name| Directory::new(name.into(), 9));
            let names = [a.name.clone(), b.name.clone()];
            let mut late = Vec::new();
            a.set_peers(names.clone());
            b.set_peers(names.clone());
            for step in 0..63 {
                let is_reliable = step >= 60;
                let block = Block {
                    title: random.random_range(0..9),
                    number: if is_reliable { step } else { 0 },
                };
                let count = if is_reliable {
                    1
                } else {
                    random.random_range(0..2)
                };
                a.set_own(Kind::Kept, block, count);
                for (to, update) in a.take_updates(true) {
                    let is_lost = !is_reliable && random.random_bool(0.2);
                    a.handle_send_result(&to, !is_lost && b.apply_update(&update).is_some());
                    if is_lost {
                        late.push(update);
                    }
                }
                if let Some(update) = late.pop_if(|_| !is_reliable && random.random_bool(0.3)) {
                    b.apply_update(&update);
                }
            }
            let own: BTreeMap<_, _> = a.entries_of(&a.name).collect();
            let received: BTreeMap<_, _> = b.entries_of(&a.name).collect();
            assert_eq!(own, received, "seed {seed}");
        }
    }
}
