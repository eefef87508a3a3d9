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

/// Stamps may reach the disk in heads before they reach the journal. A restart skips this many.
const RESTART_GAP: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PurgeState {
    Valid,
    /// The node may have missed a purge since it got the object.
    Unverified,
    Purged,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    Opened {
        id: u64,
        #[serde(rename = "stamp")]
        purge_seq: PurgeSeq,
    },
    Floor(PurgeSeq),
    Rule(PurgeSeq, Rule),
    Followed(Cursor),
}

#[derive(Default)]
struct State {
    book: PurgeList,
    cluster: Option<PurgeLog>,
    /// The stamp before the first purge of this node alone, and the time of the last.
    unshared: Option<(PurgeSeq, SystemTime)>,
    /// Entries that the journal lacks; `None` if it must be written anew, or if there is none.
    unsaved: Option<Vec<Entry>>,
}

pub struct Purges {
    /// Names the journal. Stamps on disk mean nothing under another.
    pub(super) id: u64,
    /// Raised only under the write lock of `state`.
    latest: AtomicU64,
    doubted_before: AtomicU64,
    state: RwLock<State>,
    journal: Mutex<Option<Journal<Entry>>>,
    applied: IntCounter,
}

impl Purges {
    pub fn in_memory(applied: IntCounter) -> Self {
        let (latest, doubted_before, state, journal) = Default::default();
        Self {
            id: rand::random(),
            latest,
            doubted_before,
            state,
            journal,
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
        let (state, mut last) = (purges.state.get_mut(), PurgeSeq(0));
        for entry in entries.into_iter().flatten() {
            match entry {
                Entry::Opened { id, purge_seq } => {
                    (purges.id, last, state.unsaved) = (id, last.max(purge_seq), Some(Vec::new()))
                }
                Entry::Floor(purge_seq) => state.book.raise_floor(purge_seq),
                Entry::Rule(purge_seq, rule) => state.book.add(purge_seq, rule),
                Entry::Followed(cursor) => state.cluster = Some(PurgeLog::at(cursor)),
            }
        }
        let purge_seq = PurgeSeq(last.0 + RESTART_GAP);
        state.record(Entry::Opened {
            id: purges.id,
            purge_seq,
        });
        (purges.latest, purges.journal) = (purge_seq.0.into(), Some(journal).into());
        purges.save_now()?;
        Ok(purges)
    }

    /// To be read before a request goes upstream: its response is subject to every later purge.
    pub fn purge_seq(&self) -> PurgeSeq {
        PurgeSeq(self.latest.load(SeqCst))
    }

    fn next_purge_seq(&self) -> PurgeSeq {
        PurgeSeq(self.latest.fetch_add(1, SeqCst) + 1)
    }

    /// Applies a purge that no other node may have heard of.
    pub fn apply(&self, rule: Rule) {
        let mut state = self.state.write();
        state.unshared = Some((
            state
                .unshared
                .map_or(self.purge_seq(), |(before, _)| before),
            SystemTime::now(),
        ));
        self.add(&mut state, rule);
    }

    /// Whether a peer's copy may be one that was purged on this node alone.
    pub fn rejects_peer_copy(&self, key: &Key, head: &Head) -> bool {
        let state = self.state.read();
        state.unshared.is_some_and(|(before, last)| {
            head.freshness.checked <= last && state.book.matches(key, head, before).is_some()
        })
    }

    fn add(&self, state: &mut State, rule: Rule) {
        let purge_seq = self.next_purge_seq();
        state.book.add(purge_seq, rule);
        state.record(Entry::Rule(purge_seq, rule));
        self.applied.inc();
    }

    /// Applies the cluster's purges that are new here. Returns whether anything changed.
    pub fn follow(&self, tail: &Tail) -> bool {
        let mut state = self.state.write();
        let (mut log, known) = match state.cluster.take().map(|log| (log.continuity(tail), log)) {
            Some((Continuity::Contiguous(known), log)) if known == tail.rules.len() => {
                state.cluster = Some(log);
                return false;
            }
            Some((Continuity::Contiguous(known), log)) => (log, known),
            other => {
                // Purges are lost for good if the tail skips some, or if the log that this node
                // followed ended while it was away.
                if tail.after.sequence > 0 || (other.is_some() && self.unsynced_since().is_some()) {
                    let purge_seq = self.next_purge_seq();
                    state.book.raise_floor(purge_seq);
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
        state.cluster = Some(log);
        true
    }

    /// How far this node has followed the cluster's log.
    pub fn cursor(&self) -> Option<Cursor> {
        self.state.read().cluster.as_ref().map(PurgeLog::end)
    }

    pub fn has_reached(&self, cursor: Option<Cursor>) -> bool {
        let state = self.state.read();
        cursor.is_none_or(|cursor| {
            state
                .cluster
                .as_ref()
                .map_or(cursor.sequence == 0, |log| log.has_reached(cursor))
        })
    }

    /// The purges that a peer at `cursor` lacks, if there are any and they are at hand.
    pub fn tail_after(&self, cursor: Cursor) -> Option<Tail> {
        let state = self.state.read();
        let log = state
            .cluster
            .as_ref()
            .filter(|log| log.end() != cursor && log.contains(cursor))?;
        Some(log.tail(Some(cursor)))
    }

    /// Hides all that the node holds now, until it has caught up.
    pub fn mark_unsynced(&self) {
        let _state = self.state.write();
        self.doubted_before.store(self.next_purge_seq().0, SeqCst);
    }

    pub fn unsynced_since(&self) -> Option<PurgeSeq> {
        Some(PurgeSeq(self.doubted_before.load(SeqCst))).filter(|mark| mark.0 > 0)
    }

    /// Ends the doubt that was marked before the node asked the manager, but no later one.
    pub fn mark_synced(&self, mark: PurgeSeq) {
        let _ = self
            .doubted_before
            .compare_exchange(mark.0, 0, SeqCst, SeqCst);
    }

    pub(super) fn check(&self, object: &Object) -> PurgeState {
        if object.is_invalidated() {
            return PurgeState::Purged;
        }
        if object.purge_seq() == self.purge_seq() {
            return PurgeState::Valid;
        }
        let (state, _table) = (self.state.read(), object.table.write());
        match state
            .book
            .matches(&object.key, &object.head(), object.purge_seq())
        {
            Some(PurgeMode::Hard) => return PurgeState::Purged,
            _ if self
                .unsynced_since()
                .is_some_and(|mark| object.purge_seq() < mark) =>
            {
                return PurgeState::Unverified;
            }
            Some(PurgeMode::Soft) => {
                let mut head = Head::clone(&object.head());
                head.freshness.expire(SystemTime::now());
                object.set_head(head);
            }
            None => {}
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
        let unsaved = state
            .unsaved
            .replace(Vec::new())
            .filter(|unsaved| journal.entries() + unsaved.len() < 2 * MAX_RULES);
        let snapshot = unsaved
            .is_none()
            .then(|| state.snapshot(self.id, self.purge_seq()));
        drop(state);
        let written = match snapshot {
            Some(snapshot) => journal.rewrite(&snapshot),
            None => journal.append(&unsaved.unwrap_or_default()),
        };
        written.or_else(|cause| {
            tracing::error!("cannot write the purge log ({cause}); until it can, a restart will empty the disk cache");
            self.state.write().unsaved = None;
            journal.remove()
        })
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
        let rules = self
            .book
            .rules()
            .map(|(purge_seq, rule)| Entry::Rule(purge_seq, rule));
        let followed = self.cluster.as_ref().map(|log| Entry::Followed(log.end()));
        [
            Entry::Opened { id, purge_seq },
            Entry::Floor(self.book.floor()),
        ]
        .into_iter()
        .chain(rules)
        .chain(followed)
        .collect()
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
        let (purges, repeated) = (open(), rule(r#"{"url": "/a"}"#));
        purges.apply(rule(r#"{"tag": "first"}"#));
        for _ in 0..4 {
            (1..MAX_RULES).for_each(|_| purges.apply(repeated));
            purges.save_now().unwrap();
            assert!(purges.journal.lock().as_ref().unwrap().entries() < 2 * MAX_RULES);
        }
        let reopened = open();
        assert!(reopened.id == purges.id && reopened.purge_seq() > purges.purge_seq());
        assert!(
            reopened
                .state
                .read()
                .book
                .rules()
                .eq(purges.state.read().book.rules())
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
