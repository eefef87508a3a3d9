//! The purges and tombstones in force on this node, and whether the node may have missed a purge.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::SystemTime;

use parking_lot::{RwLock, RwLockReadGuard};
use prometheus::IntCounter;

use super::local_purges::LocalPurges;
use super::object::Object;
use super::purge_journal::{Entry, RecentEntries, Recorded, Replica, Update};
use super::tombstones::{Serial, Tombstone, Tombstones};
use crate::http_cache::{
    Continuity, Cursor, Head, Key, MAX_RULES, PurgeList, PurgeLog, PurgeMode, PurgeSeq, Rule, Tail,
};

/// A restart skips at least this many purge sequence numbers and serial numbers, since a number may
/// reach the disk in a head before it reaches the journal.
const RESTART_GAP: u64 = 1 << 32;

/// An object's validity under the purges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PurgeState {
    Valid,
    /// The node may have missed a purge since it got the object.
    Unverified,
    Purged,
}

/// The part of [`Purges`] that is behind its lock.
#[derive(Default)]
struct State {
    list: PurgeList,
    /// The cluster's purge log, as far as this node has followed it.
    cluster_log: Option<PurgeLog>,
    local: LocalPurges,
    tombstones: Tombstones,
    recent: RecentEntries,
}

/// What a batch of the cluster's purges did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TailEffect {
    Nothing,
    Applied,
    /// Purges that the node had missed are lost, so all that it had cached now counts as purged.
    DroppedCache,
}

/// The purges in force on this node. Each takes the next purge sequence number, and an object is
/// checked against those after its own number when it is next used.
pub struct Purges {
    /// The journal's id. Purge sequence numbers on disk mean nothing under another journal.
    pub(super) id: u64,
    /// Raised only under the write lock of `state`.
    latest: AtomicU64,
    /// Objects with a lower purge sequence number may have missed a purge. Zero when synced.
    unsynced_before: AtomicU64,
    /// No object is valid, however new. See [`Self::mark_expired`].
    is_expired: AtomicBool,
    state: RwLock<State>,
    last_serial: AtomicU64,
    /// The numbers of the previous run and of this one: their purge sequence numbers divided by the gap.
    runs: [u64; 2],
    applied: IntCounter,
}

impl Purges {
    pub fn in_memory(applied: IntCounter) -> Self {
        Self {
            id: rand::random(),
            latest: AtomicU64::new(0),
            unsynced_before: AtomicU64::new(0),
            is_expired: AtomicBool::new(false),
            state: RwLock::default(),
            last_serial: AtomicU64::new(0),
            runs: [0; 2],
            applied,
        }
    }

    /// Goes on from the first of `replicas` that is intact, and from the others of that journal. If
    /// there is none, nothing on the disks will be trusted.
    pub(super) fn recover(replicas: &[Recorded], applied: IntCounter) -> Self {
        let mut purges = Self::in_memory(applied);
        if let Some((id, _)) = replicas.iter().find_map(Recorded::last_opened) {
            purges.id = id;
        }
        // By the clock too, in case the disks that an earlier run used are absent from this one.
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs();
        let own = replicas.iter().filter(|replica| purges.is_own(replica));
        let opened = own.filter_map(Recorded::last_opened);
        let last = opened.map(|(_, purge_seq)| purge_seq.0).max().unwrap_or(0);
        let first = (last / RESTART_GAP + 2).max(now) * RESTART_GAP;
        purges.runs = [last / RESTART_GAP, first / RESTART_GAP];
        purges.latest = AtomicU64::new(first);
        purges.last_serial = AtomicU64::new(first);
        for replica in replicas {
            purges.merge(replica);
        }
        let own = replicas.iter().filter(|replica| purges.is_own(replica));
        // The others may lag behind. To follow the cluster's log from too early only purges more.
        let followed = own
            .rev()
            .max_by_key(|replica| replica.last_opened())
            .and_then(|newest| {
                newest.0.iter().rev().find_map(|entry| match entry {
                    Entry::Followed(cursor) => Some(PurgeLog::at(*cursor)),
                    _ => None,
                })
            });
        purges.state.get_mut().cluster_log = followed;
        purges
    }

    fn is_own(&self, replica: &Recorded) -> bool {
        replica.last_opened().is_some_and(|(id, _)| id == self.id)
    }

    /// Whether the disk with this replica was absent from the previous run or, unless this is its
    /// first opening, from a part of this one.
    pub(super) fn has_run_without(&self, replica: &Recorded, is_first: bool) -> bool {
        let [previous, current] = self.runs;
        let last_run = replica
            .last_opened()
            .map_or(0, |(_, purge_seq)| purge_seq.0 / RESTART_GAP);
        last_run < if is_first { previous } else { current }
    }

    /// Adds the purges and tombstones of a replica, if it is of this journal.
    pub(super) fn merge(&self, replica: &Recorded) {
        if !self.is_own(replica) {
            return;
        }
        let mut state = self.state.write();
        for &entry in &replica.0 {
            match entry {
                Entry::Opened { .. } | Entry::Followed(_) | Entry::StaleBefore(_) => {}
                Entry::Floor(purge_seq) => state.list.raise_floor(purge_seq),
                Entry::Rule(purge_seq, rule) => state.list.add(purge_seq, rule),
                Entry::Unsent(purge_seq, rule) => state.local.add_unsent(purge_seq, rule),
                Entry::Sent(purge_seq) => state.local.mark_sent(purge_seq),
                Entry::Tombstone(serial, tombstone) => state.tombstones.add(serial, tombstone),
                Entry::TombstoneFloor(serial) => state.tombstones.raise_floor(serial),
            }
        }
    }

    /// The latest purge sequence number. Read it before a request goes upstream: the response is
    /// subject to every later purge.
    pub fn purge_seq(&self) -> PurgeSeq {
        PurgeSeq(self.latest.load(SeqCst))
    }

    fn next_purge_seq(&self) -> PurgeSeq {
        PurgeSeq(self.latest.fetch_add(1, SeqCst) + 1)
    }

    /// Applies a purge on this node alone. Other nodes may not know of it.
    pub fn apply_local(&self, rule: Rule) {
        let mut state = self.state.write();
        let purge_seq = self.add(&mut state, rule);
        state.local.add(purge_seq);
    }

    /// Applies a purge on this node alone, and keeps it until [`Self::mark_sent`].
    pub fn apply_unsent(&self, rule: Rule) {
        let mut state = self.state.write();
        let purge_seq = self.add(&mut state, rule);
        state.local.add_unsent(purge_seq, rule);
        state.recent.push(Entry::Unsent(purge_seq, rule));
    }

    /// The oldest purge that is still to be sent to a manager.
    pub fn first_unsent(&self) -> Option<(PurgeSeq, Rule)> {
        self.state.read().local.first_unsent()
    }

    pub fn mark_sent(&self, purge_seq: PurgeSeq) {
        let mut state = self.state.write();
        state.local.mark_sent(purge_seq);
        state.recent.push(Entry::Sent(purge_seq));
    }

    /// Whether a peer's copy may be one that was purged on this node alone.
    pub fn rejects_peer_copy(&self, key: &Key, head: &Head) -> bool {
        let state = self.state.read();
        state.local.cover(&state.list, key, head)
    }

    fn add(&self, state: &mut State, rule: Rule) -> PurgeSeq {
        let purge_seq = self.next_purge_seq();
        state.list.add(purge_seq, rule);
        state.recent.push(Entry::Rule(purge_seq, rule));
        self.applied.inc();
        purge_seq
    }

    /// Applies the cluster's purges that are new here.
    pub fn apply_cluster_tail(&self, tail: &Tail) -> TailEffect {
        let mut effect = TailEffect::Applied;
        let mut state = self.state.write();
        let previous = state
            .cluster_log
            .take()
            .map(|log| (log.continuity(tail), log));
        // `known` counts the rules at the start of the tail that have been applied already.
        let (mut log, known) = match previous {
            Some((Continuity::Contiguous(known), log)) if known == tail.rules.len() => {
                state.cluster_log = Some(log);
                return TailEffect::Nothing;
            }
            Some((Continuity::Contiguous(known), log)) => (log, known),
            _ => {
                // Purges are lost for good if the tail skips some, or if the log that this node
                // followed ended while the node was unsynced. All that is cached must then go.
                let skips_some = tail.after.sequence > 0;
                if skips_some || (previous.is_some() && self.unsynced_since().is_some()) {
                    let purge_seq = self.next_purge_seq();
                    state.list.raise_floor(purge_seq);
                    state.recent.push(Entry::Floor(purge_seq));
                    if previous.is_some() || self.unsynced_since().is_some() {
                        effect = TailEffect::DroppedCache;
                    }
                }
                (PurgeLog::at(tail.after), 0)
            }
        };
        for &rule in &tail.rules[known..] {
            self.add(&mut state, rule);
            log.push(rule);
        }
        state.recent.push(Entry::Followed(log.end()));
        state.cluster_log = Some(log);
        effect
    }

    /// How far this node has followed the cluster's log.
    pub fn cursor(&self) -> Option<Cursor> {
        self.state.read().cluster_log.as_ref().map(PurgeLog::end)
    }

    pub fn cluster_sequence(&self) -> u64 {
        self.cursor().map_or(0, |cursor| cursor.sequence)
    }

    /// Whether this node has applied the cluster's purges up to `cursor`.
    pub fn has_reached(&self, cursor: Option<Cursor>) -> bool {
        let state = self.state.read();
        let Some(cursor) = cursor else {
            return true;
        };
        match &state.cluster_log {
            Some(log) => log.has_reached(cursor),
            None => cursor.sequence == 0,
        }
    }

    /// The purges that a peer at `cursor` lacks, if there are any and this node still has them.
    pub fn tail_after(&self, cursor: Cursor) -> Option<Tail> {
        let state = self.state.read();
        let log = state
            .cluster_log
            .as_ref()
            .filter(|log| log.end() != cursor && log.contains(cursor))?;
        Some(log.tail(Some(cursor)))
    }

    /// Records that the node may have missed purges. All that it holds now is hidden until
    /// [`Self::mark_synced`].
    pub fn mark_unsynced(&self) {
        let _state = self.state.write();
        self.unsynced_before.store(self.next_purge_seq().0, SeqCst);
    }

    /// As [`Self::mark_unsynced`], but what the node fetches from now on is hidden too.
    pub fn mark_expired(&self) {
        let _state = self.state.write();
        self.unsynced_before.store(self.next_purge_seq().0, SeqCst);
        self.is_expired.store(true, SeqCst);
    }

    pub fn unsynced_since(&self) -> Option<PurgeSeq> {
        let since = self.unsynced_before.load(SeqCst);
        (since > 0).then_some(PurgeSeq(since))
    }

    /// Records that the node has caught up. `since` is [`Self::unsynced_since`] from before the
    /// request to the manager; if the node was marked unsynced again meanwhile, it stays so.
    pub fn mark_synced(&self, since: PurgeSeq) {
        let _state = self.state.write();
        if self.unsynced_since() == Some(since) {
            self.unsynced_before.store(0, SeqCst);
            self.is_expired.store(false, SeqCst);
        }
    }

    /// Checks an object against the purges after its purge sequence number. A soft purge expires
    /// its head.
    pub(super) fn check(&self, object: &Object) -> PurgeState {
        if object.is_invalidated() {
            return PurgeState::Purged;
        }
        let is_expired = self.is_expired.load(SeqCst);
        if object.purge_seq() == self.purge_seq() && !is_expired {
            return PurgeState::Valid;
        }
        let state = self.state.read();
        let _table = object.table.write();
        let mode = state
            .list
            .matches(&object.key, &object.head(), object.purge_seq());
        if mode == Some(PurgeMode::Hard) {
            return PurgeState::Purged;
        }
        if is_expired
            || self
                .unsynced_since()
                .is_some_and(|since| object.purge_seq() < since)
        {
            return PurgeState::Unverified;
        }
        if mode == Some(PurgeMode::Soft) {
            let mut head = Head::clone(&object.head());
            head.freshness.expire(SystemTime::now());
            object.set_head(head);
        }
        object.purge_seq.store(self.purge_seq().0, SeqCst);
        PurgeState::Valid
    }

    /// Whether a hard purge after `since` applies to a stored head.
    pub(super) fn is_purged(&self, key: &Key, head: &Head, since: PurgeSeq) -> bool {
        self.state.read().list.matches(key, head, since) == Some(PurgeMode::Hard)
    }

    pub(super) fn next_serial(&self) -> Serial {
        Serial(self.last_serial.fetch_add(1, SeqCst) + 1)
    }

    pub(super) fn tombstones(&self) -> impl std::ops::Deref<Target = Tombstones> {
        RwLockReadGuard::map(self.state.read(), |state| &state.tombstones)
    }

    pub(super) fn add_tombstone(&self, tombstone: Tombstone) {
        let mut state = self.state.write();
        let serial = self.next_serial();
        state.tombstones.add(serial, tombstone);
        state.recent.push(Entry::Tombstone(serial, tombstone));
    }

    /// Drops the tombstones up to `serial`. Their files must have been deleted.
    pub(super) fn drop_tombstones(&self, serial: Serial) {
        let mut state = self.state.write();
        state.tombstones.raise_floor(serial);
        state.recent.push(Entry::TombstoneFloor(serial));
    }

    pub(super) fn is_saved_in(&self, replica: &Replica) -> bool {
        replica.length().is_some() && replica.known == self.state.read().recent.count
    }

    /// What `replica` lacks, if anything, and how many entries it will then know of.
    pub(super) fn update_for(&self, replica: &Replica) -> Option<(Update, u64)> {
        let state = self.state.read();
        let max_length = 2 * (MAX_RULES + state.local.unsent_count() + state.tombstones.len());
        let update = match (replica.length(), state.recent.after(replica.known)) {
            (Some(_), Some(missing)) if missing.is_empty() => return None,
            (Some(length), Some(missing)) if length + missing.len() < max_length => {
                Update::Append(missing)
            }
            _ => Update::Rewrite(state.snapshot(self.id, self.purge_seq())),
        };
        Some((update, state.recent.count))
    }
}

impl State {
    fn snapshot(&self, id: u64, purge_seq: PurgeSeq) -> Vec<Entry> {
        let mut entries = vec![
            Entry::Opened { id, purge_seq },
            Entry::Floor(self.list.floor()),
            Entry::TombstoneFloor(self.tombstones.floor()),
        ];
        for (purge_seq, rule) in self.list.rules() {
            entries.push(Entry::Rule(purge_seq, rule));
        }
        for (serial, tombstone) in self.tombstones.iter() {
            entries.push(Entry::Tombstone(serial, tombstone));
        }
        entries.extend(self.local.entries());
        if let Some(log) = &self.cluster_log {
            entries.push(Entry::Followed(log.end()));
        }
        entries
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::http_cache::testing::rule;

    fn recover(paths: &[&Path]) -> Purges {
        let replicas: Vec<_> = paths
            .iter()
            .map(|path| Recorded::read(path).unwrap())
            .collect();
        Purges::recover(&replicas, IntCounter::new("a", "b").unwrap())
    }

    fn save(purges: &Purges, replica: &mut Replica) {
        let (update, known) = purges.update_for(replica).unwrap();
        replica.save(update, known, || false).unwrap();
        assert!(purges.update_for(replica).is_none());
    }

    fn rules(purges: &Purges) -> Vec<(PurgeSeq, Rule)> {
        purges.state.read().list.rules().collect()
    }

    #[test]
    fn the_journal_stays_bounded_and_keeps_its_rules() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let purges = recover(&[&path]);
        let mut replica = Replica::new(path.clone());
        let repeated = rule(r#"{"url": "/a"}"#);
        purges.apply_local(rule(r#"{"tag": "first"}"#));
        for _ in 0..40 {
            for _ in 0..4000 {
                purges.apply_local(repeated);
            }
            save(&purges, &mut replica);
            assert!(replica.length().unwrap() < 2 * MAX_RULES);
        }
        let reopened = recover(&[&path]);
        assert!(reopened.id == purges.id && reopened.purge_seq() > purges.purge_seq());
        assert_eq!(rules(&reopened), rules(&purges));
    }

    #[test]
    fn a_replica_that_lags_or_is_missing_loses_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let [missing, lagging, current] = ["a", "b", "c"].map(|name| folder.path().join(name));
        let purges = recover(&[]);
        let mut replica = Replica::new(current.clone());
        purges.apply_local(rule(r#"{"url": "/a"}"#));
        save(&purges, &mut Replica::new(lagging.clone()));
        save(&purges, &mut replica);
        let written = purges.next_serial();
        purges.apply_local(rule(r#"{"url": "/a"}"#));
        purges.add_tombstone(Tombstone {
            fingerprint: 7,
            variant: None,
        });
        save(&purges, &mut replica);
        for order in [
            [&missing, &lagging, &current],
            [&current, &missing, &lagging],
        ] {
            let reopened = recover(&order.map(|path| path.as_path()));
            assert_eq!((reopened.id, rules(&reopened)), (purges.id, rules(&purges)));
            assert!(reopened.tombstones().covers(7, Some(0), written));
            assert!(
                !reopened
                    .tombstones()
                    .covers(7, Some(0), reopened.next_serial())
            );
        }
    }
}
