//! The record of a URL on disk: the heads of its variants, in JSON.

use std::cmp::Reverse;
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use crate::http_cache::{BodyRange, Head, Key, PurgeSeq, SerializedHead, Slicing, Version};
use crate::store::digests::SliceDigests;
use crate::store::object::{Container, CopyId, MAX_VARIANTS, Object, ObjectMeta};

/// All that the disk stores about a URL, apart from its slices.
#[derive(Serialize, Deserialize)]
pub struct Record {
    key: Key,
    /// The id of the purge journal that the purge sequence numbers belong to.
    journal: u64,
    slice_size: u64,
    /// Newest first.
    pub variants: Vec<Variant>,
}

/// The stored metadata of one object.
#[derive(Serialize, Deserialize)]
pub struct Variant {
    pub copy: CopyId,
    version: Version,
    saved: SystemTime,
    head: SerializedHead,
    length: u64,
    #[serde(rename = "stamp")]
    purge_seq: PurgeSeq,
    ranges_work: bool,
    #[serde(rename = "seen")]
    digests: SliceDigests,
}

/// The values that a record must share with the running node to be usable.
#[derive(Clone, Copy)]
pub struct RecordScope {
    pub journal: u64,
    pub slice_size: u64,
}

impl Record {
    /// The record in `bytes`, or an empty one if they are malformed or of another key or scope.
    pub fn read(bytes: Option<&[u8]>, key: &Key, scope: RecordScope) -> Self {
        if let Some(bytes) = bytes
            && let Ok(stored) = serde_json::from_slice::<Self>(bytes)
            && stored.key == *key
            && stored.journal == scope.journal
            && stored.slice_size == scope.slice_size
        {
            return stored;
        }
        Self {
            key: key.clone(),
            journal: scope.journal,
            slice_size: scope.slice_size,
            variants: Vec::new(),
        }
    }

    /// The newest variant that matches a request, with its head.
    pub fn into_match(self, request: &HeaderMap) -> Option<(Head, Variant)> {
        self.variants
            .into_iter()
            .filter_map(|variant| Some((variant.head()?, variant)))
            .find(|(head, _)| head.vary_key.matches(request))
    }

    /// Adds a variant, unless a copy that was validated later matches the same requests.
    pub fn add(&mut self, variant: Variant) {
        self.variants.retain(|other| other.copy != variant.copy);
        let all = std::iter::once(variant).chain(self.variants.drain(..));
        let mut all: Vec<_> = all
            .filter_map(|variant| Some((variant.head()?, variant)))
            .collect();
        all.sort_by_key(|(head, _)| Reverse(head.freshness.validated_at));
        let mut vary_keys = Vec::new();
        for (head, variant) in all.into_iter().take(MAX_VARIANTS) {
            if !vary_keys.contains(&head.vary_key) {
                vary_keys.push(head.vary_key);
                self.variants.push(variant);
            }
        }
    }
}

impl Variant {
    /// `None` for an object that cannot be stored, or not yet.
    pub fn of(object: &Object) -> Option<Self> {
        let length = object.length()?;
        if object.is_invalidated() || object.is_head_only {
            return None;
        }
        // Read under the lock, so that the purge sequence number and the head belong together.
        let table = object.table.read();
        let head = object.head();
        let saved = SystemTime::now();
        // A personal Vary key holds a viewer's credentials, which must not reach the disk.
        if head.vary_key.varies_on_credentials() {
            return None;
        }
        Some(Self {
            copy: object.copy,
            version: object.version,
            saved,
            head: head.to_serialized(saved),
            length,
            purge_seq: object.purge_seq(),
            ranges_work: object.ranges_work(),
            digests: table.digests.clone(),
        })
    }

    pub fn head(&self) -> Option<Head> {
        self.head.to_head(self.saved.min(SystemTime::now()))
    }

    pub(in crate::store) fn into_object(
        self,
        container: Weak<dyn Container>,
        slicing: Slicing,
        key: Key,
        head: Head,
    ) -> Arc<Object> {
        let meta = ObjectMeta {
            key,
            head,
            version: self.version,
            body_range: BodyRange::whole(Some(self.length)),
            purge_seq: self.purge_seq,
            is_head_only: false,
        };
        let object = Object::new(container, slicing, meta, self.copy);
        object.table.write().digests = self.digests;
        if !self.ranges_work {
            object.mark_ranges_broken();
        }
        Arc::new(object)
    }
}

#[cfg(test)]
mod fuzzing {
    use super::*;
    use crate::http_cache::SliceIndex;
    use crate::http_cache::testing::{at, head};

    #[test]
    fn records() {
        let key = Key::plain("/a");
        let scope = RecordScope {
            journal: 1,
            slice_size: 4096,
        };
        let variant = |vary: u64| Variant {
            copy: [1, vary],
            version: Version::Single([3; 16]),
            saved: at(1),
            head: head(200, &format!("Cache-Control: max-age=5\nVary: a{vary}"))
                .to_serialized(at(1)),
            length: 5000,
            purge_seq: PurgeSeq(4),
            ranges_work: true,
            digests: SliceDigests::new(SliceIndex(0)..SliceIndex(2)),
        };
        let mut record = Record::read(None, &key, scope);
        record.add(variant(1));
        record.add(variant(2));
        crate::fuzz::run(&[serde_json::to_vec(&record).unwrap()], |input| {
            let mut record = Record::read(Some(input), &key, scope);
            let is_valid = !record.variants.is_empty();
            record.add(variant(3));
            for Variant { digests, .. } in &record.variants {
                assert!(
                    digests.frontier() >= digests.expected.start
                        && !digests.matches(digests.frontier(), b"")
                );
            }
            assert!(
                record
                    .variants
                    .iter()
                    .all(|variant| variant.head().is_some())
                    && !record.variants.is_empty()
            );
            is_valid
        });
    }
}

#[cfg(test)]
mod golden {
    use crate::http_cache::golden::expect_round_trip;

    #[test]
    fn records_are_read_and_written_as_released() {
        for record in include_str!("../../../tests/golden/v1/cache-records.jsonl").lines() {
            expect_round_trip::<super::Record>(record);
        }
    }
}
