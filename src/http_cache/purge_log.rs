//! The cluster's purges in order. The manager appends; each node keeps a copy and follows.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::key::short_digest;
use super::purge::Rule;
use super::purge_list::MAX_RULES;

/// The most rules in one [`Tail`].
const MAX_TAIL: usize = 4096;

/// A position in a purge log. `chain` is a digest of every purge up to it, so a log that was lost
/// and begun again, or restored from a backup, is never mistaken for the one that a node was
/// following.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub sequence: u64,
    chain: u64,
}

impl Cursor {
    /// The start of a new log; `seed` is random.
    pub fn initial(seed: u64) -> Self {
        Self {
            sequence: 0,
            chain: seed,
        }
    }

    /// The position after `rule` is appended here.
    pub fn after(self, rule: &Rule) -> Self {
        let words = [self.chain, rule.digest[0], rule.digest[1], rule.soft.into()];
        let chain = short_digest(words.map(u64::to_le_bytes).as_flattened())[0];
        Self {
            sequence: self.sequence.saturating_add(1),
            chain,
        }
    }
}

/// A batch of the purges that follow a position in a log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tail {
    pub after: Cursor,
    pub rules: Vec<Rule>,
    /// Whether it reaches the log's end.
    pub is_last: bool,
}

/// Whether a [`Tail`] follows on from the end of a log.
#[derive(Debug, PartialEq, Eq)]
pub enum Continuity {
    /// It continues the log once this many of its rules are skipped.
    Contiguous(usize),
    /// It is of another log, or leaves a gap.
    Gap,
}

/// The cluster's most recent purges in order, up to [`MAX_RULES`] of them.
pub struct PurgeLog {
    /// The position before the oldest purge that is kept.
    start: Cursor,
    /// Each rule with the position after it.
    entries: VecDeque<(Rule, Cursor)>,
}

impl PurgeLog {
    pub fn at(start: Cursor) -> Self {
        Self {
            start,
            entries: VecDeque::new(),
        }
    }

    pub fn start(&self) -> Cursor {
        self.start
    }

    pub fn end(&self) -> Cursor {
        self.entries
            .back()
            .map_or(self.start, |&(_, cursor)| cursor)
    }

    pub fn rules(&self) -> impl Iterator<Item = Rule> {
        self.entries.iter().map(|&(rule, _)| rule)
    }

    pub fn push(&mut self, rule: Rule) {
        self.entries.push_back((rule, self.end().after(&rule)));
        if self.entries.len() > MAX_RULES
            && let Some((_, cursor)) = self.entries.pop_front()
        {
            self.start = cursor;
        }
    }

    /// The number of kept purges up to `cursor`, if it is a position in this log.
    fn index_of(&self, cursor: Cursor) -> Option<usize> {
        let index = usize::try_from(cursor.sequence.checked_sub(self.start.sequence)?).ok()?;
        let ours = if index == 0 {
            self.start
        } else {
            self.entries.get(index - 1)?.1
        };
        (ours == cursor).then_some(index)
    }

    pub fn contains(&self, cursor: Cursor) -> bool {
        self.index_of(cursor).is_some()
    }

    /// Whether this log has every purge that a node at `cursor` knows of.
    pub fn has_reached(&self, cursor: Cursor) -> bool {
        cursor.sequence == 0 || cursor.sequence < self.start.sequence || self.contains(cursor)
    }

    /// What follows `cursor`, or all that is kept if it is not a position in this log.
    pub fn tail(&self, cursor: Option<Cursor>) -> Tail {
        let known = cursor.and_then(|cursor| Some((self.index_of(cursor)?, cursor)));
        let (index, after) = known.unwrap_or((0, self.start));
        let rules: Vec<_> = self
            .entries
            .range(index..)
            .take(MAX_TAIL)
            .map(|&(rule, _)| rule)
            .collect();
        Tail {
            after,
            is_last: index + rules.len() == self.entries.len(),
            rules,
        }
    }

    pub fn continuity(&self, tail: &Tail) -> Continuity {
        let mut cursor = tail.after;
        for (skipped, rule) in tail.rules.iter().enumerate() {
            if cursor == self.end() {
                return Continuity::Contiguous(skipped);
            }
            cursor = cursor.after(rule);
        }
        if self.contains(cursor) {
            Continuity::Contiguous(tail.rules.len())
        } else {
            Continuity::Gap
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::rule;

    fn log(seed: u64, tags: &str) -> PurgeLog {
        let mut log = PurgeLog::at(Cursor::initial(seed));
        for tag in tags.chars() {
            log.push(rule(&format!(r#"{{"tag": "{tag}"}}"#)));
        }
        log
    }

    #[test]
    fn a_tail_may_repeat_what_a_follower_has() {
        let manager = log(1, "abc");
        assert_eq!(manager.tail(Some(log(1, "a").end())).rules.len(), 2);
        assert_eq!(
            log(1, "ab").continuity(&manager.tail(Some(log(1, "a").end()))),
            Continuity::Contiguous(1)
        );
        assert_eq!(
            log(1, "abcd").continuity(&manager.tail(None)),
            Continuity::Contiguous(3)
        );
        assert!(
            manager.has_reached(log(1, "ab").end()) && !manager.has_reached(log(1, "abcd").end())
        );
    }

    #[test]
    fn a_new_or_restored_log_is_not_taken_for_the_old_one() {
        let follower = log(1, "ab");
        for manager in [log(2, "abc"), log(1, "axy")] {
            assert!(!follower.has_reached(manager.end()));
            assert_eq!(
                follower.continuity(&manager.tail(Some(follower.end()))),
                Continuity::Gap
            );
        }
    }

    #[test]
    fn a_follower_that_is_too_far_behind_sees_the_gap() {
        let follower = log(1, "a");
        let mut manager = log(1, "a");
        let repeated = rule(r#"{"tag": "b"}"#);
        for _ in 0..=MAX_RULES {
            manager.push(repeated);
        }
        let tail = manager.tail(Some(follower.end()));
        assert_eq!(
            (
                follower.continuity(&tail),
                tail.after.sequence,
                tail.is_last
            ),
            (Continuity::Gap, 2, false)
        );
    }
}
