//! The purges that a node has applied. An object is held against them when it is next used, so a
//! purge takes effect at once and scans nothing.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::head::Head;
use super::key::{Key, short_digest};
use super::purge::{Rule, Scope, decoded, tags, url_digest};

/// When a book or a log outgrows this, its oldest rule gives way to a purge of all that is older.
pub const MAX_RULES: usize = 65_536;

/// Orders purges and fetches on one node. It only rises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PurgeSeq(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PurgeMode {
    /// The object is stale, and may be revalidated.
    Soft,
    Hard,
}

#[derive(Default)]
pub struct PurgeList {
    latest: HashMap<Rule, PurgeSeq>,
    /// The latest purge of each URL's path, hard and soft. It reaches keys that leave parameters out.
    paths: HashMap<(u64, bool), PurgeSeq>,
    order: BTreeMap<PurgeSeq, Rule>,
    /// How many rules have a prefix of each length.
    prefix_lengths: BTreeMap<usize, u32>,
    floor: PurgeSeq,
}

impl PurgeList {
    pub fn add(&mut self, purge_seq: PurgeSeq, rule: Rule) {
        self.remove(rule);
        self.latest.insert(rule, purge_seq);
        self.order.insert(purge_seq, rule);
        if rule.scope == Scope::Url {
            self.paths.insert((rule.digest[0], rule.soft), purge_seq);
        }
        if let Scope::Prefix(length) = rule.scope {
            *self.prefix_lengths.entry(length).or_default() += 1;
        }
        if let Some((&oldest, _)) = self
            .order
            .first_key_value()
            .filter(|_| self.order.len() > MAX_RULES)
        {
            self.raise_floor(oldest);
        }
    }

    /// Purges everything that was fetched or last vetted before `purge_seq`.
    pub fn raise_floor(&mut self, purge_seq: PurgeSeq) {
        self.floor = self.floor.max(purge_seq);
        while let Some((_, &rule)) = self
            .order
            .first_key_value()
            .filter(|(oldest, _)| **oldest <= purge_seq)
        {
            self.remove(rule);
        }
    }

    fn remove(&mut self, rule: Rule) {
        let Some(purge_seq) = self.latest.remove(&rule) else {
            return;
        };
        self.order.remove(&purge_seq);
        if self.paths.get(&(rule.digest[0], rule.soft)) == Some(&purge_seq) {
            self.paths.remove(&(rule.digest[0], rule.soft));
        }
        if let Scope::Prefix(length) = rule.scope
            && let Some(count) = self
                .prefix_lengths
                .remove(&length)
                .filter(|&count| count > 1)
        {
            self.prefix_lengths.insert(length, count - 1);
        }
    }

    pub fn floor(&self) -> PurgeSeq {
        self.floor
    }

    pub fn rules(&self) -> impl Iterator<Item = (PurgeSeq, Rule)> {
        self.order
            .iter()
            .map(|(&purge_seq, &rule)| (purge_seq, rule))
    }

    /// The most severe of the purges after `since` that match an object.
    pub fn matches(&self, key: &Key, head: &Head, since: PurgeSeq) -> Option<PurgeMode> {
        if since < self.floor {
            return Some(PurgeMode::Hard);
        }
        self.order
            .last_key_value()
            .filter(|(newest, _)| **newest > since)?;
        let target = decoded(key.target());
        let prefixes = self.prefix_lengths.range(..=target.len());
        let names = prefixes
            .map(|(&length, _)| (Scope::Prefix(length), short_digest(&target[..length])))
            .chain([(Scope::Url, url_digest(key))])
            .chain(tags(head).map(|tag| (Scope::Tag, short_digest(tag))));
        let severity = |(scope, digest): (Scope, [u64; 2])| {
            let latest = |soft| match scope {
                Scope::Url if key.is_filtered() => self.paths.get(&(digest[0], soft)),
                _ => self.latest.get(&Rule {
                    scope,
                    digest,
                    soft,
                }),
            };
            let applies = |soft| latest(soft).is_some_and(|&purge_seq| purge_seq > since);
            applies(false)
                .then_some(PurgeMode::Hard)
                .or(applies(true).then_some(PurgeMode::Soft))
        };
        names.filter_map(severity).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::{head, rule};

    fn judged(book: &PurgeList, target: &str, headers: &str, since: u64) -> Option<PurgeMode> {
        book.matches(&Key::plain(target), &head(200, headers), PurgeSeq(since))
    }

    #[test]
    fn a_rule_reaches_what_it_names_and_only_what_came_before() {
        let mut book = PurgeList::default();
        book.add(PurgeSeq(1), rule(r#"{"prefix": "/show/"}"#));
        book.add(PurgeSeq(2), rule(r#"{"url": "/show/1", "soft": true}"#));
        book.add(PurgeSeq(3), rule(r#"{"tag": "b"}"#));
        assert_eq!(judged(&book, "/sh%6Fw/1", "", 0), Some(PurgeMode::Hard));
        assert_eq!(judged(&book, "/show/1", "", 1), Some(PurgeMode::Soft));
        assert_eq!(judged(&book, "/show/1", "", 2), None);
        assert_eq!(judged(&book, "/show", "Cache-Tag: ab", 0), None);
        assert_eq!(
            judged(&book, "/x", "Surrogate-Key: a b", 2),
            Some(PurgeMode::Hard)
        );
        assert_eq!(
            judged(&book, "/x", "Cache-Tag: a\nCache-Tag: c,b", 2),
            Some(PurgeMode::Hard)
        );
    }

    #[test]
    fn a_full_book_forgets_its_oldest_rule_but_not_its_effect() {
        let mut book = PurgeList::default();
        let numbered = |number: u64| Rule {
            scope: Scope::Url,
            digest: [number, 0],
            soft: false,
        };
        book.add(PurgeSeq(1), rule(r#"{"prefix": "/a"}"#));
        (2..200_000).for_each(|purge_seq| book.add(PurgeSeq(purge_seq), numbered(purge_seq % 100)));
        assert_eq!(
            judged(&book, "/b", "", 0),
            None,
            "repeated purges take no more room"
        );
        (200_000..200_000 + MAX_RULES as u64)
            .for_each(|purge_seq| book.add(PurgeSeq(purge_seq), numbered(purge_seq)));
        assert_eq!(
            (book.rules().count(), book.prefix_lengths.len()),
            (MAX_RULES, 0)
        );
        assert_eq!(judged(&book, "/a", "", 0), Some(PurgeMode::Hard));
        assert_eq!(judged(&book, "/a", "", 200_000), None);
    }
}
