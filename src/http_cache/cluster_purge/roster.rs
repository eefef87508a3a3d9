//! A manager's side: every process that may be serving viewers, whether or not it is in the tree.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::contact::ContactReport;
use crate::config::NodeName;
use crate::http_cache::purge_log::{Cursor, PurgeLog};

/// A node that has been silent for this long is forgotten. It must be well over the time after
/// which `Contact` expires.
const FORGET_AFTER: Duration = Duration::from_secs(3600);
/// A node that has been silent for this long, and has a successor, was restarted.
const REPLACED_AFTER: Duration = Duration::from_secs(2);
/// A node that has been silent for this long is absent: no purge waits for its next heartbeat.
const ABSENT_AFTER: Duration = Duration::from_millis(2250);
/// How often a push is tried to an absent node, since each try may delay a purge.
const PUSH_INTERVAL: Duration = Duration::from_secs(10);
/// A manager that has not ticked for this long cannot know who was silent meanwhile.
const STALL: Duration = Duration::from_secs(120);
const MAX_DEPARTED: usize = 64;

/// What is stored of one process.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KnownNode {
    pub name: NodeName,
    pub instance: u64,
    pub peer_url: String,
    /// See [`ContactReport::cluster_size`].
    pub cluster_size: Option<usize>,
}

impl KnownNode {
    fn host(&self) -> &str {
        self.peer_url.rsplit_once(':').map_or("", |(host, _)| host)
    }
}

/// A node that has not confirmed a purge.
pub struct Unconfirmed {
    pub node: KnownNode,
    pub is_absent: bool,
}

struct Entry {
    node: KnownNode,
    /// When its first and last heartbeats arrived. `None` for what an earlier leader heard.
    first_heard: Option<Duration>,
    last_heard: Option<Duration>,
    /// When it was last heard, or else read from the store.
    silent_since: Duration,
    /// The time from which [`FORGET_AFTER`] counts.
    kept_since: Duration,
    has_lost_leader: bool,
    purges: Option<Cursor>,
    last_push: Option<Duration>,
}

impl Entry {
    fn new(node: KnownNode, now: Duration) -> Self {
        Self {
            node,
            first_heard: None,
            last_heard: None,
            silent_since: now,
            kept_since: now,
            has_lost_leader: false,
            purges: None,
            last_push: None,
        }
    }

    fn is_absent(&self, now: Duration) -> bool {
        self.last_heard
            .is_none_or(|heard| now > heard + ABSENT_AFTER)
    }

    /// Two processes that have run at the same time are two nodes, even under one name.
    fn succeeds(&self, old: &Self) -> bool {
        self.node.name == old.node.name
            && self.node.host() == old.node.host()
            && self.first_heard > old.last_heard
    }
}

/// The processes that have sent a heartbeat and not said goodbye. Times are durations since any fixed moment.
#[derive(Default)]
pub struct Roster {
    /// By instance.
    entries: BTreeMap<u64, Entry>,
    /// The last few instances that said goodbye. An earlier heartbeat of one may yet arrive.
    departed: VecDeque<u64>,
    /// Rises with every change to [`Self::nodes`].
    version: u64,
    last_tick: Duration,
}

impl Roster {
    /// Takes over what an earlier leader stored. A silent node that is not among it has left or was forgotten.
    pub fn load(&mut self, stored: Vec<KnownNode>, now: Duration) {
        self.entries.retain(|_, entry| !entry.is_absent(now));
        for node in stored {
            let entry = self.entries.entry(node.instance);
            entry.or_insert_with(|| Entry::new(node, now)).first_heard = None;
        }
        self.version += 1;
    }

    /// Records a heartbeat.
    pub fn heard(
        &mut self,
        node: KnownNode,
        report: ContactReport,
        purges: Option<Cursor>,
        now: Duration,
    ) {
        if self.departed.contains(&node.instance) {
            return;
        }
        if self
            .entries
            .get(&node.instance)
            .is_none_or(|entry| entry.node != node)
        {
            self.version += 1;
        }
        let first_heard = self
            .entries
            .get(&node.instance)
            .map_or(Some(now), |entry| entry.first_heard);
        let entry = Entry {
            first_heard,
            last_heard: Some(now),
            has_lost_leader: report.has_lost_leader,
            purges,
            ..Entry::new(node, now)
        };
        self.entries.insert(entry.node.instance, entry);
    }

    /// Records a node's response to a push.
    pub fn pushed(&mut self, instance: u64, purges: Option<Cursor>) {
        if let Some(entry) = self.entries.get_mut(&instance) {
            entry.purges = purges;
            entry.last_push = None;
        }
    }

    /// Tells whether to push to a node now.
    pub fn claim_push(&mut self, instance: u64, now: Duration) -> bool {
        let Some(entry) = self.entries.get_mut(&instance) else {
            return false;
        };
        if entry.is_absent(now)
            && entry
                .last_push
                .is_some_and(|last| now < last + PUSH_INTERVAL)
        {
            return false;
        }
        entry.last_push = Some(now);
        true
    }

    /// Forgets a process that has said goodbye.
    pub fn left(&mut self, instance: u64) {
        self.departed.push_front(instance);
        self.departed.truncate(MAX_DEPARTED);
        self.remove(instance);
    }

    fn remove(&mut self, instance: u64) {
        self.version += u64::from(self.entries.remove(&instance).is_some());
    }

    /// Forgets the absent processes of this name, on the operator's word. Tells whether there were any.
    pub fn dismiss(&mut self, name: &NodeName, now: Duration) -> bool {
        let count = self.entries.len();
        self.entries
            .retain(|_, entry| entry.node.name != *name || !entry.is_absent(now));
        self.version += 1;
        self.entries.len() < count
    }

    /// Forgets the processes that have been restarted, and those that must have stopped serving from
    /// their caches. Returns the latter.
    pub fn tick(&mut self, now: Duration) -> Vec<KnownNode> {
        let has_stalled = now > std::mem::replace(&mut self.last_tick, now) + STALL;
        let is_replaced = |old: &&Entry| {
            now > old.silent_since + REPLACED_AFTER
                && self.entries.values().any(|new| new.succeeds(old))
        };
        let replaced: Vec<_> = self
            .entries
            .values()
            .filter(is_replaced)
            .map(|old| old.node.instance)
            .collect();
        for instance in replaced {
            self.remove(instance);
        }
        let is_out_of_touch = |entry: &&Entry| entry.is_absent(now) || entry.has_lost_leader;
        let out_of_touch = self.entries.values().filter(is_out_of_touch).count();
        for entry in self.entries.values_mut() {
            let may_have_majority = entry
                .node
                .cluster_size
                .is_some_and(|size| 2 * out_of_touch > size);
            if may_have_majority || has_stalled {
                entry.kept_since = now;
            }
        }
        let expired = self
            .entries
            .extract_if(.., |_, entry| now > entry.kept_since + FORGET_AFTER);
        let forgotten: Vec<_> = expired.map(|(_, entry)| entry.node).collect();
        self.version += forgotten.len() as u64;
        forgotten
    }

    /// The names of the nodes that have applied `log` up to `purge`, and the other nodes.
    pub fn confirmations(
        &self,
        log: &PurgeLog,
        purge: Cursor,
        now: Duration,
    ) -> (Vec<NodeName>, Vec<Unconfirmed>) {
        let mut confirmed = Vec::new();
        let mut unconfirmed = Vec::new();
        for entry in self.entries.values() {
            if entry
                .purges
                .is_some_and(|cursor| cursor.sequence >= purge.sequence && log.contains(cursor))
            {
                confirmed.push(entry.node.name.clone());
            } else {
                unconfirmed.push(Unconfirmed {
                    node: entry.node.clone(),
                    is_absent: entry.is_absent(now),
                });
            }
        }
        (confirmed, unconfirmed)
    }

    /// How far a process has followed the purge log.
    pub fn purges_of(&self, instance: u64) -> Option<Cursor> {
        self.entries.get(&instance)?.purges
    }

    /// The absent nodes, each with how long it has been silent if this manager ever heard from it.
    pub fn absent(&self, now: Duration) -> impl Iterator<Item = (&KnownNode, Option<Duration>)> {
        let absent = self
            .entries
            .values()
            .filter(move |entry| entry.is_absent(now));
        absent.map(move |entry| (&entry.node, entry.last_heard.map(|heard| now - heard)))
    }

    /// What is to be stored.
    pub fn nodes(&self) -> Vec<KnownNode> {
        self.entries
            .values()
            .map(|entry| entry.node.clone())
            .collect()
    }

    pub fn version(&self) -> u64 {
        self.version
    }
}
