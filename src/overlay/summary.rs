//! Bloom summaries of the keys that lie behind each tree link.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::{Epoch, NodeName};

const HASHES: u64 = 4;
const BITS_A_KEY: usize = 12;
const MIN_BYTES: usize = 512;
const MAX_BYTES: usize = 2 << 20;
/// Keys leave a Bloom filter only when it is made anew, which a node's own is this often.
pub const SUMMARY_LIFETIME: Duration = Duration::from_secs(30);
const LEAST_PAUSE: Duration = Duration::from_millis(250);
const BYTES_A_SECOND: f64 = 256e3;

/// A large summary is sent less often, which bounds the traffic on each link.
pub fn pause_after_summary(bytes: usize) -> Duration {
    LEAST_PAUSE.max(Duration::from_secs_f64(bytes as f64 / BYTES_A_SECOND))
}

/// A set of fingerprints that may claim one too many, never one too few. Its length is a power of
/// two, so that summaries of different lengths can be joined.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Summary(Arc<Vec<u8>>);

impl Summary {
    /// One node's summary. It stays sparse when it is joined with those of `nodes` that hold as much.
    pub fn of(fingerprints: impl ExactSizeIterator<Item = u64>, nodes: usize) -> Self {
        let mut summary = Self::sized_for(fingerprints.len().saturating_mul(nodes));
        fingerprints.for_each(|fingerprint| summary.insert(fingerprint));
        summary
    }

    fn sized_for(keys: usize) -> Self {
        Self(
            vec![
                0;
                (keys.saturating_mul(BITS_A_KEY) / 8)
                    .clamp(MIN_BYTES, MAX_BYTES)
                    .next_power_of_two()
            ]
            .into(),
        )
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    fn places(&self, fingerprint: u64) -> impl Iterator<Item = (usize, u8)> + use<> {
        let (step, mask) = (fingerprint >> 32 | 1, self.0.len() - 1);
        let bits = (0..HASHES).map(move |round| fingerprint.wrapping_add(round * step));
        bits.map(move |bit| ((bit >> 3) as usize & mask, 1 << (bit & 7)))
    }

    pub fn insert(&mut self, fingerprint: u64) {
        let (places, bytes) = (self.places(fingerprint), Arc::make_mut(&mut self.0));
        places.for_each(|(byte, bit)| bytes[byte] |= bit);
    }

    fn may_contain(&self, fingerprint: u64) -> bool {
        self.places(fingerprint)
            .all(|(byte, bit)| self.0[byte] & bit != 0)
    }

    fn join(&mut self, other: &Self) {
        let bytes = Arc::make_mut(&mut self.0);
        while bytes.len() < other.0.len() {
            bytes.extend_from_within(..);
        }
        for part in bytes.chunks_mut(other.0.len()) {
            part.iter_mut()
                .zip(other.0.iter())
                .for_each(|(ours, theirs)| *ours |= theirs);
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
        let sound = bytes.len().is_power_of_two() && bytes.len() <= MAX_BYTES;
        sound
            .then_some(Self(bytes.into()))
            .ok_or("a summary has an impossible length")
    }
}

/// What one node holds, and what its neighbours have told it. A link's summary is true of one tree
/// only, so each is kept with its epoch.
pub struct Summaries {
    pub own: Summary,
    heard: BTreeMap<NodeName, (Epoch, Summary)>,
}

impl Default for Summaries {
    fn default() -> Self {
        Self {
            own: Summary::sized_for(0),
            heard: BTreeMap::new(),
        }
    }
}

impl Summaries {
    /// Notes that this node now holds a key. Tells whether that changes its summary.
    pub fn announce(&mut self, fingerprint: u64) -> bool {
        let is_news = !self.own.may_contain(fingerprint);
        if is_news {
            self.own.insert(fingerprint);
        }
        is_news
    }

    pub fn handle_summary(&mut self, from: NodeName, epoch: Epoch, summary: Summary) {
        if self
            .heard
            .get(&from)
            .is_none_or(|(known, _)| *known <= epoch)
        {
            self.heard.insert(from, (epoch, summary));
        }
    }

    pub(super) fn forget_before(&mut self, epoch: Epoch) {
        self.heard.retain(|_, (heard, _)| *heard >= epoch);
    }

    fn behind(&self, link: &NodeName, epoch: Epoch) -> Option<&Summary> {
        self.heard
            .get(link)
            .filter(|(heard, _)| *heard == epoch)
            .map(|(_, summary)| summary)
    }

    /// `None` for a link that has told nothing.
    pub(super) fn may_lie_behind(
        &self,
        link: &NodeName,
        epoch: Epoch,
        fingerprint: u64,
    ) -> Option<bool> {
        self.behind(link, epoch)
            .map(|summary| summary.may_contain(fingerprint))
    }

    /// This node's keys with those behind `links`, once all of them have told.
    pub(super) fn joined<'a>(
        &self,
        links: impl Iterator<Item = &'a NodeName>,
        epoch: Epoch,
    ) -> Option<Summary> {
        let (heard, mut joined) = (
            links
                .map(|link| self.behind(link, epoch))
                .collect::<Option<Vec<_>>>()?,
            self.own.clone(),
        );
        heard.into_iter().for_each(|summary| joined.join(summary));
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
        let (mut small, mut large) = (Summary::sized_for(3000), Summary::sized_for(20_000));
        keys[..1000].iter().for_each(|&key| small.insert(key));
        keys[1000..].iter().for_each(|&key| large.insert(key));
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
