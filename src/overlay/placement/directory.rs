//! What a node and its peers hold. Each tells the others of every change, in numbered notices, and
//! starts again with its whole table when one is lost. These are a group's pointers and its table of
//! free room, and a chain's caching and switching tables.

use std::collections::BTreeMap;
use std::mem::take;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::Block;
use crate::overlay::NodeName;

const MAX_IN_A_NOTICE: usize = 10_000;

/// What a node can state of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Kept,
    /// It holds the block for viewers who are behind a stream.
    Trail,
    /// So many of its viewers are within the block.
    Watched,
}

impl Kind {
    pub(super) const HELD: [Self; 2] = [Self::Kept, Self::Trail];
}

type Topic = (Kind, Block);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DirectoryUpdate {
    pub from: NodeName,
    number: u64,
    /// The number of the notice before it. Without one, it replaces all that its sender has stated.
    follows: Option<u64>,
    room: u64,
    /// A count of 0 takes a statement back.
    pub(super) statements: Vec<(Topic, u32)>,
    /// How often the sender's viewers have asked for blocks that the recipient keeps, or left its trails.
    pub(super) references: Vec<(Block, u32)>,
}

#[derive(Default)]
struct Peer {
    room: u64,
    is_absent: bool,
    heard: Option<u64>,
    /// The last notice that it is taken to have, and the room that was in it.
    told: Option<(u64, u64)>,
    is_being_told: bool,
    is_due: bool,
    news: BTreeMap<Topic, u32>,
    references: BTreeMap<Block, u32>,
}

pub struct Directory {
    pub name: NodeName,
    pub(super) room: u64,
    /// This node's own among them.
    statements: HashMap<Topic, Vec<(NodeName, u32)>>,
    peers: BTreeMap<NodeName, Peer>,
    notices: u64,
}

impl Directory {
    pub(super) fn new(name: NodeName, room: u64) -> Self {
        Self {
            name,
            room,
            statements: HashMap::default(),
            peers: BTreeMap::new(),
            notices: 0,
        }
    }

    /// The other nodes that hold a block and can be reached.
    pub fn locations(&self, block: Block) -> impl Iterator<Item = &NodeName> {
        Kind::HELD
            .into_iter()
            .flat_map(move |kind| self.stating(kind, block))
            .filter(|name| self.is_present(name))
    }

    pub fn location_count(&self) -> usize {
        let held = self
            .statements
            .iter()
            .filter(|((kind, _), _)| Kind::HELD.contains(kind));
        held.flat_map(|(_, stated)| stated)
            .filter(|(name, _)| *name != self.name)
            .count()
    }

    /// Every node that states this, reachable or not.
    pub fn stating(&self, kind: Kind, block: Block) -> impl Iterator<Item = &NodeName> {
        self.statements
            .get(&(kind, block))
            .into_iter()
            .flatten()
            .map(|(name, _)| name)
    }

    pub(super) fn count(&self, kind: Kind, block: Block) -> u32 {
        self.statements
            .get(&(kind, block))
            .into_iter()
            .flatten()
            .fold(0, |sum, (_, count)| count.saturating_add(sum))
    }

    pub(super) fn is_present(&self, name: &NodeName) -> bool {
        self.peers.get(name).is_some_and(|peer| !peer.is_absent)
    }

    /// `None` for a node that cannot be reached, or has yet to be heard.
    pub(super) fn room_of(&self, name: &NodeName) -> Option<u64> {
        let peer = self
            .peers
            .get(name)
            .filter(|peer| !peer.is_absent && peer.heard.is_some());
        if *name == self.name {
            Some(self.room)
        } else {
            peer.map(|peer| peer.room)
        }
    }

    pub fn set_absent(&mut self, absent: &[NodeName]) {
        self.peers
            .iter_mut()
            .for_each(|(name, peer)| peer.is_absent = absent.contains(name));
    }

    /// Returns what the nodes that have left had stated.
    pub(super) fn set_peers(&mut self, names: impl IntoIterator<Item = NodeName>) -> Vec<Topic> {
        let mut former = take(&mut self.peers);
        for name in names {
            if name != self.name {
                // Due, since it may have restarted.
                let peer = self
                    .peers
                    .entry(name)
                    .or_insert_with_key(|name| former.remove(name).unwrap_or_default());
                peer.is_due = true;
            }
        }
        former.keys().flat_map(|name| self.strike(name)).collect()
    }

    pub(super) fn state(&mut self, kind: Kind, block: Block, count: u32) {
        if self.record(&self.name.clone(), (kind, block), count) {
            for peer in self.peers.values_mut().filter(|peer| peer.told.is_some()) {
                peer.news.insert((kind, block), count);
            }
        }
    }

    pub(super) fn refer(&mut self, owner: &NodeName, block: Block) {
        if let Some(peer) = self
            .peers
            .get_mut(owner)
            .filter(|it| it.references.len() < MAX_IN_A_NOTICE)
        {
            *peer.references.entry(block).or_default() += 1;
        }
    }

    /// Takes it that a node keeps what it is being given, so that the rest of the block goes there too.
    pub(super) fn assume(&mut self, owner: &NodeName, block: Block, size: u64) {
        self.record(owner, (Kind::Kept, block), 1);
        self.peers
            .get_mut(owner)
            .into_iter()
            .for_each(|peer| peer.room = peer.room.saturating_sub(size));
    }

    /// Notes that a node would not keep a block.
    pub fn retract(&mut self, owner: &NodeName, block: Block) {
        self.record(owner, (Kind::Kept, block), 0);
    }

    /// Tells whether that is a change.
    fn record(&mut self, name: &NodeName, topic: Topic, count: u32) -> bool {
        let stated = self.statements.entry(topic).or_default();
        let before = stated
            .iter()
            .position(|(known, _)| known == name)
            .map_or(0, |at| stated.remove(at).1);
        if count > 0 {
            stated.reserve_exact(1);
            stated.push((name.clone(), count));
        } else if stated.is_empty() {
            self.statements.remove(&topic);
        }
        before != count
    }

    fn statements_of(&self, name: &NodeName) -> impl Iterator<Item = (Topic, u32)> {
        let count_in = move |stated: &[(NodeName, u32)]| {
            stated.iter().find(|(it, _)| it == name).map(|(_, it)| *it)
        };
        self.statements
            .iter()
            .filter_map(move |(&topic, stated)| Some((topic, count_in(stated)?)))
    }

    fn strike(&mut self, name: &NodeName) -> Vec<Topic> {
        let mut topics: Vec<_> = self.statements_of(name).map(|(topic, _)| topic).collect();
        topics.sort_unstable();
        topics
            .iter()
            .for_each(|&topic| _ = self.record(name, topic, 0));
        topics
    }

    /// Returns what may have changed; `None` if the notice is out of step.
    pub(super) fn hear(&mut self, notice: &DirectoryUpdate) -> Option<Vec<Topic>> {
        let peer = self.peers.get_mut(&notice.from)?;
        (notice.follows.is_none() || notice.follows == peer.heard).then_some(())?;
        (peer.heard, peer.room) = (Some(notice.number), notice.room);
        let mut changed = if notice.follows.is_none() {
            self.strike(&notice.from)
        } else {
            Vec::new()
        };
        for &(topic, count) in &notice.statements {
            self.record(&notice.from, topic, count);
            changed.push(topic);
        }
        Some(changed)
    }

    /// Whether there is a notice that should go out at once.
    pub fn has_pending(&self) -> bool {
        self.peers
            .values()
            .any(|peer| peer.is_ready() && peer.has_news())
    }

    /// The peers within reach that have yet to hear something.
    pub fn backlog(&self) -> usize {
        let is_behind = |it: &&Peer| it.is_being_told || it.has_news() || it.has_routine(self.room);
        self.peers
            .values()
            .filter(|it| !it.is_absent)
            .filter(is_behind)
            .count()
    }

    /// References and room alone make a notice only if `is_routine`. Each must be [answered](Self::answered).
    pub fn take_updates(&mut self, is_routine: bool) -> Vec<(NodeName, DirectoryUpdate)> {
        let is_due = |it: &Peer| {
            it.is_ready() && (it.has_news() || (is_routine && it.has_routine(self.room)))
        };
        let due: Vec<_> = self
            .peers
            .iter()
            .filter(|(_, it)| is_due(it))
            .map(|(name, _)| name.clone())
            .collect();
        due.into_iter()
            .filter_map(|name| self.notice_for(&name).map(|notice| (name, notice)))
            .collect()
    }

    fn notice_for(&mut self, name: &NodeName) -> Option<DirectoryUpdate> {
        let follows = self.peers.get(name)?.told.map(|(number, _)| number);
        let whole = follows
            .is_none()
            .then(|| self.statements_of(&self.name).collect());
        let peer = self.peers.get_mut(name)?;
        whole.into_iter().for_each(|whole| peer.news = whole);
        self.notices += 1;
        (peer.told, peer.is_being_told, peer.is_due) =
            (Some((self.notices, self.room)), true, false);
        Some(DirectoryUpdate {
            from: self.name.clone(),
            number: self.notices,
            follows,
            room: self.room,
            statements: std::iter::from_fn(|| peer.news.pop_first())
                .take(MAX_IN_A_NOTICE)
                .collect(),
            references: take(&mut peer.references).into_iter().collect(),
        })
    }

    pub fn answered(&mut self, name: &NodeName, is_in_step: bool) {
        let Some(peer) = self.peers.get_mut(name) else {
            return;
        };
        peer.is_being_told = false;
        if !is_in_step {
            (peer.told, peer.news) = Default::default();
        }
    }
}

impl Peer {
    fn is_ready(&self) -> bool {
        !self.is_being_told && !self.is_absent
    }

    fn has_routine(&self, room: u64) -> bool {
        !self.references.is_empty() || self.told.is_some_and(|(_, told)| told != room)
    }

    fn has_news(&self) -> bool {
        self.is_due || self.told.is_none() || !self.news.is_empty()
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
            let (names, mut late) = ([a.name.clone(), b.name.clone()], Vec::new());
            [&mut a, &mut b]
                .into_iter()
                .for_each(|it| drop(it.set_peers(names.clone())));
            for step in 0..63 {
                let is_calm = step >= 60;
                let block = Block {
                    title: random.random_range(0..9),
                    number: step / 60 * step,
                };
                a.state(
                    Kind::Kept,
                    block,
                    if is_calm {
                        1
                    } else {
                        random.random_range(0..2)
                    },
                );
                for (to, notice) in a.take_updates(true) {
                    let is_lost = !is_calm && random.random_bool(0.2);
                    a.answered(&to, !is_lost && b.hear(&notice).is_some());
                    late.extend(is_lost.then_some(notice));
                }
                if let Some(notice) = late.pop_if(|_| !is_calm && random.random_bool(0.3)) {
                    b.hear(&notice);
                }
            }
            let [own, heard] =
                [&a, &b].map(|it| it.statements_of(&names[0]).collect::<BTreeMap<_, _>>());
            assert_eq!(own, heard, "seed {seed}");
        }
    }
}
