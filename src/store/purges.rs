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
use crate::semantics::{Cursor, Fit, Head, Key, MAX_RULES, PurgeLog, Rule, RuleBook, Severity, Stamp, Tail};

/// Stamps may reach the disk in heads before they reach the journal. A restart skips this many.
const RESTART_GAP: u64 = 1 << 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Clear,
    /// The node may have missed a purge since it got the object.
    Doubted,
    Purged,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    Opened { id: u64, stamp: Stamp },
    Floor(Stamp),
    Rule(Stamp, Rule),
    Followed(Cursor),
}

#[derive(Default)]
struct State {
    book: RuleBook,
    cluster: Option<PurgeLog>,
    /// The stamp before the first purge of this node alone, and the time of the last.
    unshared: Option<(Stamp, SystemTime)>,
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
        Self { id: rand::random(), latest, doubted_before, state, journal, applied }
    }

    /// Reads a journal. If it is missing or damaged, nothing on the disk will be trusted.
    pub fn open(path: PathBuf, applied: IntCounter) -> io::Result<Self> {
        let (journal, entries) = Journal::open(path)?;
        if entries.is_none() {
            tracing::warn!("the purge log is damaged, so the disk cache starts empty");
        }
        let mut purges = Self::in_memory(applied);
        let (state, mut last) = (purges.state.get_mut(), Stamp(0));
        for entry in entries.into_iter().flatten() {
            match entry {
                Entry::Opened { id, stamp } => {
                    (purges.id, last, state.unsaved) = (id, last.max(stamp), Some(Vec::new()))
                }
                Entry::Floor(stamp) => state.book.raise_floor(stamp),
                Entry::Rule(stamp, rule) => state.book.add(stamp, rule),
                Entry::Followed(cursor) => state.cluster = Some(PurgeLog::at(cursor)),
            }
        }
        let stamp = Stamp(last.0 + RESTART_GAP);
        state.record(Entry::Opened { id: purges.id, stamp });
        (purges.latest, purges.journal) = (stamp.0.into(), Some(journal).into());
        purges.save_now()?;
        Ok(purges)
    }

    /// To be read before a request goes upstream: its reply is subject to every later purge.
    pub fn stamp(&self) -> Stamp {
        Stamp(self.latest.load(SeqCst))
    }

    fn next_stamp(&self) -> Stamp {
        Stamp(self.latest.fetch_add(1, SeqCst) + 1)
    }

    /// Applies a purge that no other node may have heard of.
    pub fn apply(&self, rule: Rule) {
        let mut state = self.state.write();
        state.unshared = Some((state.unshared.map_or(self.stamp(), |(before, _)| before), SystemTime::now()));
        self.add(&mut state, rule);
    }

    /// Whether a peer's copy may be one that was purged on this node alone.
    pub fn bars(&self, key: &Key, head: &Head) -> bool {
        let state = self.state.read();
        state.unshared.is_some_and(|(before, last)| {
            head.freshness.checked <= last && state.book.judge(key, head, before).is_some()
        })
    }

    fn add(&self, state: &mut State, rule: Rule) {
        let stamp = self.next_stamp();
        state.book.add(stamp, rule);
        state.record(Entry::Rule(stamp, rule));
        self.applied.inc();
    }

    /// Applies the cluster's purges that are new here. Returns whether anything changed.
    pub fn follow(&self, tail: &Tail) -> bool {
        let mut state = self.state.write();
        let (mut log, known) = match state.cluster.take().map(|log| (log.fit(tail), log)) {
            Some((Fit::Continues(known), log)) if known == tail.rules.len() => {
                state.cluster = Some(log);
                return false;
            }
            Some((Fit::Continues(known), log)) => (log, known),
            other => {
                // Purges are lost for good if the tail skips some, or if the log that this node
                // followed ended while it was away.
                if tail.after.sequence > 0 || (other.is_some() && self.doubt_mark().is_some()) {
                    let stamp = self.next_stamp();
                    state.book.raise_floor(stamp);
                    state.record(Entry::Floor(stamp));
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
        cursor.is_none_or(|cursor| state.cluster.as_ref().map_or(cursor.sequence == 0, |log| log.has_reached(cursor)))
    }

    /// The purges that a peer at `cursor` lacks, if there are any and they are at hand.
    pub fn tail_after(&self, cursor: Cursor) -> Option<Tail> {
        let state = self.state.read();
        let log = state.cluster.as_ref().filter(|log| log.end() != cursor && log.contains(cursor))?;
        Some(log.tail(Some(cursor)))
    }

    /// Hides all that the node holds now, until it has caught up.
    pub fn doubt(&self) {
        let _state = self.state.write();
        self.doubted_before.store(self.next_stamp().0, SeqCst);
    }

    pub fn doubt_mark(&self) -> Option<Stamp> {
        Some(Stamp(self.doubted_before.load(SeqCst))).filter(|mark| mark.0 > 0)
    }

    /// Ends the doubt that was marked before the node asked the manager, but no later one.
    pub fn settle(&self, mark: Stamp) {
        let _ = self.doubted_before.compare_exchange(mark.0, 0, SeqCst, SeqCst);
    }

    pub(super) fn vet(&self, object: &Object) -> Standing {
        if object.is_void() {
            return Standing::Purged;
        }
        if object.stamp() == self.stamp() {
            return Standing::Clear;
        }
        let (state, _table) = (self.state.read(), object.table.write());
        match state.book.judge(&object.key, &object.head(), object.stamp()) {
            Some(Severity::Hard) => return Standing::Purged,
            _ if self.doubt_mark().is_some_and(|mark| object.stamp() < mark) => return Standing::Doubted,
            Some(Severity::Soft) => {
                let mut head = Head::clone(&object.head());
                head.freshness.expire(SystemTime::now());
                object.set_head(head);
            }
            None => {}
        }
        object.stamp.store(self.stamp().0, SeqCst);
        Standing::Clear
    }

    /// Makes every purge so far survive a crash.
    pub async fn save(self: &Arc<Self>) -> io::Result<()> {
        let purges = self.clone();
        tokio::task::spawn_blocking(move || purges.save_now()).await?
    }

    fn save_now(&self) -> io::Result<()> {
        let mut journal = self.journal.lock();
        let Some(journal) = journal.as_mut() else { return Ok(()) };
        let mut state = self.state.write();
        let unsaved =
            state.unsaved.replace(Vec::new()).filter(|unsaved| journal.entries() + unsaved.len() < 2 * MAX_RULES);
        let snapshot = unsaved.is_none().then(|| state.snapshot(self.id, self.stamp()));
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

    fn snapshot(&self, id: u64, stamp: Stamp) -> Vec<Entry> {
        let rules = self.book.rules().map(|(stamp, rule)| Entry::Rule(stamp, rule));
        let followed = self.cluster.as_ref().map(|log| Entry::Followed(log.end()));
        [Entry::Opened { id, stamp }, Entry::Floor(self.book.floor())]
            .into_iter()
            .chain(rules)
            .chain(followed)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::rule;

    #[test]
    fn the_journal_stays_bounded_and_keeps_its_rules() {
        let folder = tempfile::tempdir().unwrap();
        let open = || Purges::open(folder.path().join("log"), IntCounter::new("a", "b").unwrap()).unwrap();
        let (purges, repeated) = (open(), rule(r#"{"url": "/a"}"#));
        purges.apply(rule(r#"{"tag": "first"}"#));
        for _ in 0..4 {
            (1..MAX_RULES).for_each(|_| purges.apply(repeated));
            purges.save_now().unwrap();
            assert!(purges.journal.lock().as_ref().unwrap().entries() < 2 * MAX_RULES);
        }
        let reopened = open();
        assert!(reopened.id == purges.id && reopened.stamp() > purges.stamp());
        assert!(reopened.state.read().book.rules().eq(purges.state.read().book.rules()));
    }
}

#[cfg(test)]
mod golden {
    use crate::semantics::golden::expect_journal_round_trip;

    #[test]
    fn the_purge_log_is_read_and_written_as_released() {
        expect_journal_round_trip::<super::Entry>(include_str!("../../tests/golden/v1/cache/purges"));
    }
}
