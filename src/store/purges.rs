//! The purges in force on this node, their journal, and whether the node may have missed any.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};
use prometheus::IntCounter;
use serde::{Deserialize, Serialize};

use super::journal::Journal;
use super::object::Object;
use crate::http_cache::{
    Continuity, Cursor, Head, Key, MAX_RULES, PurgeList, PurgeLog, PurgeMode, PurgeSeq, Rule, Tail,
};

/// A restart skips this many purge sequence numbers, since a number may reach the disk in a head
/// before it reaches the journal.
const RESTART_GAP: u64 = 1 << 32;

/// An object's validity under the purges.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PurgeState {
    Valid,
    /// The node may have missed a purge since it got the object.
    Unverified,
    Purged,
}

/// An entry in the purge journal.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    /// The journal's id, and the purge sequence number when it was opened or rewritten.
    Opened {
        id: u64,
        #[serde(rename = "stamp")]
        purge_seq: PurgeSeq,
    },
    /// Every object from before this number counts as purged.
    Floor(PurgeSeq),
    Rule(PurgeSeq, Rule),
    /// The position reached in the cluster's purge log.
    Followed(Cursor),
}

/// The part of [`Purges`] that is behind its lock.
#[derive(Default)]
struct State {
    list: PurgeList,
    /// The cluster's purge log, as far as this node has followed it.
    cluster_log: Option<PurgeLog>,
    local_only: Option<LocalPurges>,
    /// Entries not yet in the journal; `None` if the journal must be rewritten, or if there is
    /// none.
    unsaved: Option<Vec<Entry>>,
}

/// The extent of the purges that were applied on this node alone, which peers may not know of.
#[derive(Clone, Copy)]
struct LocalPurges {
    before_first: PurgeSeq,
    last_at: SystemTime,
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
    state: RwLock<State>,
    journal: Mutex<Option<Journal<Entry>>>,
    applied: IntCounter,
}

impl Purges {
    pub fn in_memory(applied: IntCounter) -> Self {
        Self {
            id: rand::random(),
            latest: AtomicU64::new(0),
            unsynced_before: AtomicU64::new(0),
            state: RwLock::default(),
            journal: Mutex::new(None),
            applied,
        }
    }

    /// Reads a journal. If it is missing or damaged, nothing on the disk will be trusted.
    pub fn open(path: PathBuf, applied: IntCounter) -> io::Result<Self> {
        let (journal, entries) = Journal::open(path)?;
        if entries.is_none() {
            tracing::warn!("the purge log is damaged, so the disk cache starts empty");
        }
        let mut purges = Self::in_memory(applied);
        let state = purges.state.get_mut();
        let mut last = PurgeSeq(0);
        for entry in entries.into_iter().flatten() {
            match entry {
                Entry::Opened { id, purge_seq } => {
                    purges.id = id;
                    last = last.max(purge_seq);
                    state.unsaved = Some(Vec::new());
                }
                Entry::Floor(purge_seq) => state.list.raise_floor(purge_seq),
                Entry::Rule(purge_seq, rule) => state.list.add(purge_seq, rule),
                Entry::Followed(cursor) => state.cluster_log = Some(PurgeLog::at(cursor)),
            }
        }
        let purge_seq = PurgeSeq(last.0 + RESTART_GAP);
        state.record(Entry::Opened {
            id: purges.id,
            purge_seq,
        });
        purges.latest = AtomicU64::new(purge_seq.0);
        purges.journal = Mutex::new(Some(journal));
        purges.save_now()?;
        Ok(purges)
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
        let before_first = match state.local_only {
            Some(local) => local.before_first,
            None => self.purge_seq(),
        };
        state.local_only = Some(LocalPurges {
            before_first,
            last_at: SystemTime::now(),
        });
        self.add(&mut state, rule);
    }

    /// Whether a peer's copy may be one that was purged on this node alone.
    pub fn rejects_peer_copy(&self, key: &Key, head: &Head) -> bool {
        let state = self.state.read();
        state.local_only.is_some_and(|local| {
            head.freshness.validated_at <= local.last_at
                && state.list.matches(key, head, local.before_first).is_some()
        })
    }

    fn add(&self, state: &mut State, rule: Rule) {
        let purge_seq = self.next_purge_seq();
        state.list.add(purge_seq, rule);
        state.record(Entry::Rule(purge_seq, rule));
        self.applied.inc();
    }

    /// Applies the cluster's purges that are new here. Returns whether anything changed.
    pub fn apply_cluster_tail(&self, tail: &Tail) -> bool {
        let mut state = self.state.write();
        let previous = state
            .cluster_log
            .take()
            .map(|log| (log.continuity(tail), log));
        // `known` counts the rules at the start of the tail that have been applied already.
        let (mut log, known) = match previous {
            Some((Continuity::Contiguous(known), log)) if known == tail.rules.len() => {
                state.cluster_log = Some(log);
                return false;
            }
            Some((Continuity::Contiguous(known), log)) => (log, known),
            _ => {
                // Purges are lost for good if the tail skips some, or if the log that this node
                // followed ended while the node was unsynced. All that is cached must then go.
                let skips_some = tail.after.sequence > 0;
                if skips_some || (previous.is_some() && self.unsynced_since().is_some()) {
                    let purge_seq = self.next_purge_seq();
                    state.list.raise_floor(purge_seq);
                    state.record(Entry::Floor(purge_seq));
                }
                (PurgeLog::at(tail.after), 0)
            }
        };
        for &rule in &tail.rules[known..] {
            self.add(&mut state, rule);
            log.push(rule);
        }
        state.record(Entry::Followed(log.end()));
        state.cluster_log = Some(log);
        true
    }

    /// How far this node has followed the cluster's log.
    pub fn cursor(&self) -> Option<Cursor> {
        self.state.read().cluster_log.as_ref().map(PurgeLog::end)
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

    pub fn unsynced_since(&self) -> Option<PurgeSeq> {
        let since = self.unsynced_before.load(SeqCst);
        (since > 0).then_some(PurgeSeq(since))
    }

    /// Records that the node has caught up. `since` is [`Self::unsynced_since`] from before the
    /// request to the manager; if the node was marked unsynced again meanwhile, it stays so.
    pub fn mark_synced(&self, since: PurgeSeq) {
        let _ = self
            .unsynced_before
            .compare_exchange(since.0, 0, SeqCst, SeqCst);
    }

    /// Checks an object against the purges after its purge sequence number. A soft purge expires
    /// its head.
    pub(super) fn check(&self, object: &Object) -> PurgeState {
        if object.is_invalidated() {
            return PurgeState::Purged;
        }
        if object.purge_seq() == self.purge_seq() {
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
        if self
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

    /// Makes every purge so far survive a crash.
    pub async fn save(self: &Arc<Self>) -> io::Result<()> {
        let purges = self.clone();
        tokio::task::spawn_blocking(move || purges.save_now()).await?
    }

    fn save_now(&self) -> io::Result<()> {
        let mut journal = self.journal.lock();
        let Some(journal) = journal.as_mut() else {
            return Ok(());
        };
        let mut state = self.state.write();
        let written = match state.unsaved.replace(Vec::new()) {
            Some(unsaved) if journal.entries() + unsaved.len() < 2 * MAX_RULES => {
                drop(state);
                journal.append(&unsaved)
            }
            _ => {
                let snapshot = state.snapshot(self.id, self.purge_seq());
                drop(state);
                journal.rewrite(&snapshot)
            }
        };
        if let Err(cause) = written {
            tracing::error!(
                "cannot write the purge log ({cause}); until it can, a restart will empty the disk cache"
            );
            self.state.write().unsaved = None;
            return journal.remove();
        }
        Ok(())
    }
}

impl State {
    fn record(&mut self, entry: Entry) {
        match &mut self.unsaved {
            Some(unsaved) if unsaved.len() < MAX_RULES => unsaved.push(entry),
            unsaved => *unsaved = None,
        }
    }

    fn snapshot(&self, id: u64, purge_seq: PurgeSeq) -> Vec<Entry> {
        let mut entries = vec![
            Entry::Opened { id, purge_seq },
            Entry::Floor(self.list.floor()),
        ];
        for (purge_seq, rule) in self.list.rules() {
            entries.push(Entry::Rule(purge_seq, rule));
        }
        if let Some(log) = &self.cluster_log {
            entries.push(Entry::Followed(log.end()));
        }
        entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::rule;

    #[test]
    fn the_journal_stays_bounded_and_keeps_its_rules() {
        let folder = tempfile::tempdir().unwrap();
        let open = || {
            Purges::open(
                folder.path().join("log"),
                IntCounter::new("a", "b").unwrap(),
            )
            .unwrap()
        };
        let purges = open();
        let repeated = rule(r#"{"url": "/a"}"#);
        purges.apply_local(rule(r#"{"tag": "first"}"#));
        for _ in 0..4 {
            for _ in 1..MAX_RULES {
                purges.apply_local(repeated);
            }
            purges.save_now().unwrap();
            assert!(purges.journal.lock().as_ref().unwrap().entries() < 2 * MAX_RULES);
        }
        let reopened = open();
        assert!(reopened.id == purges.id && reopened.purge_seq() > purges.purge_seq());
        assert!(
            reopened
                .state
                .read()
                .list
                .rules()
                .eq(purges.state.read().list.rules())
        );
    }
}

#[cfg(test)]
mod golden {
    use crate::http_cache::golden::expect_journal_round_trip;

    #[test]
    fn the_purge_log_is_read_and_written_as_released() {
        expect_journal_round_trip::<super::Entry>(include_str!(
            "../../tests/golden/v1/cache/purges"
        ));
    }
}
