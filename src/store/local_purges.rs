//! The purges that a node has applied before its cluster did. Its peers may still hold what they
//! removed, so the node must not take those copies, and must get the purges to a manager in the end.

use std::collections::BTreeMap;
use std::time::SystemTime;

use super::purge_journal::Entry;
use crate::http_cache::{Head, Key, MAX_RULES, PurgeList, PurgeSeq, Rule};

/// Their extent, and those that no manager has accepted yet.
#[derive(Default)]
pub(super) struct LocalPurges {
    /// The number before the first of them, and the time of the last.
    extent: Option<(PurgeSeq, SystemTime)>,
    unsent: BTreeMap<PurgeSeq, Rule>,
    sent_up_to: PurgeSeq,
}

impl LocalPurges {
    pub fn add(&mut self, purge_seq: PurgeSeq) {
        let before = PurgeSeq(purge_seq.0.saturating_sub(1));
        let before_first = self
            .extent
            .map_or(before, |(earlier, _)| earlier.min(before));
        self.extent = Some((before_first, SystemTime::now()));
    }

    /// Adds a purge that is to be sent. Past [`MAX_RULES`] of them, the oldest is given up.
    pub fn add_unsent(&mut self, purge_seq: PurgeSeq, rule: Rule) {
        if purge_seq <= self.sent_up_to {
            return;
        }
        self.add(purge_seq);
        self.unsent.insert(purge_seq, rule);
        if self.unsent.len() > MAX_RULES {
            self.unsent.pop_first();
        }
    }

    pub fn first_unsent(&self) -> Option<(PurgeSeq, Rule)> {
        let (&purge_seq, &rule) = self.unsent.first_key_value()?;
        Some((purge_seq, rule))
    }

    pub fn unsent_count(&self) -> usize {
        self.unsent.len()
    }

    pub fn mark_sent(&mut self, up_to: PurgeSeq) {
        self.sent_up_to = self.sent_up_to.max(up_to);
        self.unsent = self.unsent.split_off(&PurgeSeq(up_to.0.saturating_add(1)));
    }

    /// Whether a peer's copy may be one that they removed. `list` has every purge in force.
    pub fn cover(&self, list: &PurgeList, key: &Key, head: &Head) -> bool {
        self.extent.is_some_and(|(before_first, last_at)| {
            head.freshness.validated_at <= last_at
                && list.matches(key, head, before_first).is_some()
        })
    }

    /// What a journal must hold of them.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let sent = (self.sent_up_to > PurgeSeq::default()).then_some(Entry::Sent(self.sent_up_to));
        let unsent = self
            .unsent
            .iter()
            .map(|(&purge_seq, &rule)| Entry::Unsent(purge_seq, rule));
        sent.into_iter().chain(unsent)
    }
}
