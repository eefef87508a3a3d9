//! The purges that a node has applied, like Varnish's ban list. An object is checked against them
//! when it is next used, so a purge takes effect at once and scans nothing.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::head::Head;
use super::key::{Key, short_digest};
use super::purge::{Rule, Scope, decoded, tags, url_digest};

/// The most rules in a purge list or a purge log. Beyond it, the oldest rule is replaced by a purge
/// of everything older.
pub const MAX_RULES: usize = 65_536;

/// A purge sequence number, which orders purges and fetches on one node. It only rises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PurgeSeq(pub u64);

/// What a purge does to an object, in order of severity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PurgeMode {
    /// The object is stale, and may be revalidated.
    Soft,
    /// The object may not be used again.
    Hard,
}

/// The purge rules that a node has applied, indexed for matching against objects.
#[derive(Default)]
pub struct PurgeList {
    /// When each rule was last applied.
    latest: HashMap<Rule, PurgeSeq>,
    /// The latest URL purge by the hash of its path and whether it is soft. Keys that leave
    /// parameters out are matched against this.
    paths: HashMap<(u64, bool), PurgeSeq>,
    order: BTreeMap<PurgeSeq, Rule>,
    /// How many rules have a prefix of each length.
    prefix_lengths: BTreeMap<usize, u32>,
    /// Everything fetched or last checked before this is purged.
    floor: PurgeSeq,
}

impl PurgeList {
    /// Does nothing if the rule has been applied later.
    pub fn add(&mut self, purge_seq: PurgeSeq, rule: Rule) {
        if self
            .latest
            .get(&rule)
            .is_some_and(|&later| later >= purge_seq)
        {
            return;
        }
        self.remove(rule);
        self.latest.insert(rule, purge_seq);
        self.order.insert(purge_seq, rule);
        if rule.scope == Scope::Url {
            self.paths.insert((rule.digest[0], rule.soft), purge_seq);
        }
        if let Scope::Prefix(length) = rule.scope {
            *self.prefix_lengths.entry(length).or_default() += 1;
        }
        if self.order.len() > MAX_RULES
            && let Some((&oldest, _)) = self.order.first_key_value()
        {
            self.raise_floor(oldest);
        }
    }

    /// Purges everything that was fetched or last checked before `purge_seq`.
    pub fn raise_floor(&mut self, purge_seq: PurgeSeq) {
        self.floor = self.floor.max(purge_seq);
        while let Some((&oldest, &rule)) = self.order.first_key_value()
            && oldest <= purge_seq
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
            && let Some(count) = self.prefix_lengths.remove(&length)
            && count > 1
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
        let (&newest, _) = self.order.last_key_value()?;
        if newest <= since {
            return None;
        }
        let target = decoded(key.target());
        let prefixes = self.prefix_lengths.range(..=target.len());
        let candidates = prefixes
            .map(|(&length, _)| (Scope::Prefix(length), short_digest(&target[..length])))
            .chain([(Scope::Url, url_digest(key))])
            .chain(tags(head).map(|tag| (Scope::Tag, short_digest(tag))));
        let mode_of = |(scope, digest): (Scope, [u64; 2])| {
            let latest = |soft| match scope {
                Scope::Url if key.is_filtered() => self.paths.get(&(digest[0], soft)),
                _ => self.latest.get(&Rule {
                    scope,
                    digest,
                    soft,
                }),
            };
            let applies = |soft| latest(soft).is_some_and(|&purge_seq| purge_seq > since);
            if applies(false) {
                Some(PurgeMode::Hard)
            } else if applies(true) {
                Some(PurgeMode::Soft)
            } else {
                None
            }
        };
        candidates.filter_map(mode_of).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::{head, rule};

    fn matched(list: &PurgeList, target: &str, headers: &str, since: u64) -> Option<PurgeMode> {
        list.matches(&Key::plain(target), &head(200, headers), PurgeSeq(since))
    }

    #[test]
    fn a_rule_reaches_what_it_names_and_only_what_came_before() {
        let mut list = PurgeList::default();
        list.add(PurgeSeq(1), rule(r#"{"prefix": "/show/"}"#));
        list.add(PurgeSeq(2), rule(r#"{"url": "/show/1", "soft": true}"#));
        list.add(PurgeSeq(3), rule(r#"{"tag": "b"}"#));
        assert_eq!(matched(&list, "/sh%6Fw/1", "", 0), Some(PurgeMode::Hard));
        assert_eq!(matched(&list, "/show/1", "", 1), Some(PurgeMode::Soft));
        assert_eq!(matched(&list, "/show/1", "", 2), None);
        assert_eq!(matched(&list, "/show", "Cache-Tag: ab", 0), None);
        assert_eq!(
            matched(&list, "/x", "Surrogate-Key: a b", 2),
            Some(PurgeMode::Hard)
        );
        assert_eq!(
            matched(&list, "/x", "Cache-Tag: a\nCache-Tag: c,b", 2),
            Some(PurgeMode::Hard)
        );
    }

    #[test]
    fn a_full_list_forgets_its_oldest_rule_but_not_its_effect() {
        let mut list = PurgeList::default();
        let numbered = |number: u64| Rule {
            scope: Scope::Url,
            digest: [number, 0],
            soft: false,
        };
        list.add(PurgeSeq(1), rule(r#"{"prefix": "/a"}"#));
        for purge_seq in 2..200_000 {
            list.add(PurgeSeq(purge_seq), numbered(purge_seq % 100));
        }
        assert_eq!(
            matched(&list, "/b", "", 0),
            None,
            "repeated purges take no more space"
        );
        for purge_seq in 200_000..200_000 + MAX_RULES as u64 {
            list.add(PurgeSeq(purge_seq), numbered(purge_seq));
        }
        assert_eq!(
            (list.rules().count(), list.prefix_lengths.len()),
            (MAX_RULES, 0)
        );
        assert_eq!(matched(&list, "/a", "", 0), Some(PurgeMode::Hard));
        assert_eq!(matched(&list, "/a", "", 200_000), None);
    }
}
