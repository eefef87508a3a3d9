//! Bloom summaries of the keys that lie behind each tree link.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::epoch::Epoch;
use crate::config::NodeName;

const HASHES: u64 = 4;
const BITS_PER_KEY: usize = 12;
const MIN_BYTES: usize = 512;
const MAX_BYTES: usize = 2 << 20;
/// How often a node rebuilds its own summary. Keys leave a Bloom filter only when it is rebuilt.
pub const SUMMARY_LIFETIME: Duration = Duration::from_secs(30);
const MIN_PAUSE: Duration = Duration::from_millis(250);
const BYTES_PER_SECOND: f64 = 256e3;

/// How long to wait before sending the next summary. A large one is sent less often, which bounds
/// the traffic on each link.
pub fn pause_after_summary(bytes: usize) -> Duration {
    MIN_PAUSE.max(Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND))
}

/// A Bloom filter of key fingerprints: it has false positives, but no false negatives. Its length
/// is a power of two, so that summaries of different lengths can be joined.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Summary(Arc<Vec<u8>>);

impl Summary {
    /// One node's summary. It is sized to stay sparse when joined with those of `nodes` nodes that
    /// hold as many keys.
    pub fn of(fingerprints: impl ExactSizeIterator<Item = u64>, nodes: usize) -> Self {
        let mut summary = Self::sized_for(fingerprints.len().saturating_mul(nodes));
        for fingerprint in fingerprints {
            summary.insert(fingerprint);
        }
        summary
    }

    fn sized_for(keys: usize) -> Self {
        let bytes = (keys.saturating_mul(BITS_PER_KEY) / 8).clamp(MIN_BYTES, MAX_BYTES);
        Self(Arc::new(vec![0; bytes.next_power_of_two()]))
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// A fingerprint's bits, each as the index of a byte and a mask within it.
    fn bit_positions(&self, fingerprint: u64) -> impl Iterator<Item = (usize, u8)> + use<> {
        let step = fingerprint >> 32 | 1;
        let mask = self.0.len() - 1;
        let bits = (0..HASHES).map(move |round| fingerprint.wrapping_add(round * step));
        bits.map(move |bit| ((bit >> 3) as usize & mask, 1 << (bit & 7)))
    }

    pub fn insert(&mut self, fingerprint: u64) {
        let positions = self.bit_positions(fingerprint);
        let bytes = Arc::make_mut(&mut self.0);
        for (byte, bit) in positions {
            bytes[byte] |= bit;
        }
    }

    pub fn may_contain(&self, fingerprint: u64) -> bool {
        self.bit_positions(fingerprint)
            .all(|(byte, bit)| self.0[byte] & bit != 0)
    }

    /// Adds the keys of `other`. The shorter filter is repeated to the length of the longer.
    fn join(&mut self, other: &Self) {
        let bytes = Arc::make_mut(&mut self.0);
        while bytes.len() < other.0.len() {
            bytes.extend_from_within(..);
        }
        for part in bytes.chunks_mut(other.0.len()) {
            for (ours, theirs) in part.iter_mut().zip(other.0.iter()) {
                *ours |= theirs;
            }
        }
    }
}

impl From<Summary> for String {
    fn from(summary: Summary) -> Self {
        BASE64_STANDARD.encode(&*summary.0)
    }
}

impl TryFrom<String> for Summary {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes = BASE64_STANDARD
            .decode(text)
            .map_err(|_| "a summary is not base64")?;
        if !bytes.len().is_power_of_two() || bytes.len() > MAX_BYTES {
            return Err("a summary has an impossible length");
        }
        Ok(Self(bytes.into()))
    }
}

/// A node's own summary, and those received from its neighbours. A link's summary is valid for one
/// tree only, so each is kept with its epoch.
pub struct Summaries {
    pub own: Summary,
    received: BTreeMap<NodeName, (Epoch, Summary)>,
}

impl Default for Summaries {
    fn default() -> Self {
        Self {
            own: Summary::sized_for(0),
            received: BTreeMap::new(),
        }
    }
}

impl Summaries {
    /// Notes that this node now holds a key. Tells whether that changes its summary.
    pub fn announce(&mut self, fingerprint: u64) -> bool {
        let is_new = !self.own.may_contain(fingerprint);
        if is_new {
            self.own.insert(fingerprint);
        }
        is_new
    }

    pub fn handle_summary(&mut self, from: NodeName, epoch: Epoch, summary: Summary) {
        if self
            .received
            .get(&from)
            .is_none_or(|(known, _)| *known <= epoch)
        {
            self.received.insert(from, (epoch, summary));
        }
    }

    pub(super) fn forget_before(&mut self, epoch: Epoch) {
        self.received.retain(|_, (known, _)| *known >= epoch);
    }

    fn behind(&self, link: &NodeName, epoch: Epoch) -> Option<&Summary> {
        self.received
            .get(link)
            .filter(|(known, _)| *known == epoch)
            .map(|(_, summary)| summary)
    }

    /// Whether a link's summary contains a key. `None` if the link has sent no summary in this
    /// epoch.
    pub(super) fn may_lie_behind(
        &self,
        link: &NodeName,
        epoch: Epoch,
        fingerprint: u64,
    ) -> Option<bool> {
        self.behind(link, epoch)
            .map(|summary| summary.may_contain(fingerprint))
    }

    /// This node's keys with those behind `links`. `None` until all of them have sent a summary.
    pub(super) fn joined<'a>(
        &self,
        links: impl Iterator<Item = &'a NodeName>,
        epoch: Epoch,
    ) -> Option<Summary> {
        let summaries: Vec<_> = links
            .map(|link| self.behind(link, epoch))
            .collect::<Option<_>>()?;
        let mut joined = self.own.clone();
        for summary in summaries {
            joined.join(summary);
        }
        Some(joined)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn joined_summaries_of_any_lengths_keep_every_key_and_few_others() {
        let mut random = StdRng::seed_from_u64(1);
        let keys: Vec<u64> = (0..3000).map(|_| random.random()).collect();
        let mut small = Summary::sized_for(3000);
        let mut large = Summary::sized_for(20_000);
        for &key in &keys[..1000] {
            small.insert(key);
        }
        for &key in &keys[1000..] {
            large.insert(key);
        }
        small.join(&Summary::try_from(String::from(large)).unwrap());
        assert!(keys.iter().all(|&key| small.may_contain(key)));
        assert!(
            (0..10_000)
                .filter(|_| small.may_contain(random.random()))
                .count()
                < 50
        );
        assert!(
            Summary::try_from("AAAA".to_owned()).is_err()
                && Summary::try_from(String::new()).is_err()
        );
    }
}
