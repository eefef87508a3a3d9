//! A URL's heads as they are stored, in JSON.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::http_cache::{BodyRange, Head, Key, PurgeSeq, SerializedHead, Version};
use crate::store::digests::SliceDigests;
use crate::store::index::{MAX_VARIANTS, Store};
use crate::store::object::{CopyId, Object, ObjectMeta};

#[derive(Serialize, Deserialize)]
pub struct Record {
    key: Key,
    /// The purge journal that the stamps count in.
    journal: u64,
    slice_size: u64,
    /// Newest first.
    pub variants: Vec<Variant>,
}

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
    seen: SliceDigests,
}

/// What a record must agree on with the running node.
#[derive(Clone, Copy)]
pub struct Setting {
    pub journal: u64,
    pub slice_size: u64,
}

impl Record {
    /// The record in `bytes`, or an empty one if they are of another key or setting.
    pub fn read(
        bytes: Option<&[u8]>,
        key: &Key,
        Setting {
            journal,
            slice_size,
        }: Setting,
    ) -> Self {
        let stored = bytes.and_then(|bytes| serde_json::from_slice::<Self>(bytes).ok());
        let stored =
            stored.filter(|it| (&it.key, it.journal, it.slice_size) == (key, journal, slice_size));
        stored.unwrap_or_else(|| Self {
            key: key.clone(),
            journal,
            slice_size,
            variants: Vec::new(),
        })
    }

    /// Adds a variant, unless a copy that was checked later answers the same requests.
    pub fn add(&mut self, variant: Variant) {
        self.variants.retain(|other| other.copy != variant.copy);
        let all = std::iter::once(variant).chain(self.variants.drain(..));
        let mut all: Vec<_> = all
            .filter_map(|variant| Some((variant.head()?, variant)))
            .collect();
        all.sort_by_key(|(head, _)| Reverse(head.freshness.checked));
        let mut selectors = Vec::new();
        for (head, variant) in all.into_iter().take(MAX_VARIANTS) {
            if !selectors.contains(&head.vary_key) {
                selectors.push(head.vary_key);
                self.variants.push(variant);
            }
        }
    }
}

impl Variant {
    /// `None` for an object that cannot be stored, or not yet.
    pub fn of(object: &Object) -> Option<Self> {
        let length = object
            .length()
            .filter(|_| !object.is_invalidated() && !object.is_head_only)?;
        // Under the lock, so that the stamp and the head belong together.
        let table = object.table.read();
        let (head, saved) = (object.head(), SystemTime::now());
        // Such a head holds a viewer's credentials.
        (!head.vary_key.is_personal()).then(|| Self {
            copy: object.copy,
            version: object.version,
            saved,
            head: head.to_portable(saved),
            length,
            purge_seq: object.purge_seq(),
            ranges_work: object.ranges_work(),
            seen: table.digests.clone(),
        })
    }

    pub fn head(&self) -> Option<Head> {
        self.head.to_head(self.saved.min(SystemTime::now()))
    }

    pub fn into_object(self, store: &Arc<Store>, key: Key, head: Head) -> Arc<Object> {
        let Self {
            copy,
            version,
            purge_seq,
            ..
        } = self;
        let body_range = BodyRange::whole(Some(self.length));
        let object = Object::new(
            store,
            ObjectMeta {
                key,
                head,
                version,
                body_range,
                purge_seq,
                is_head_only: false,
            },
            copy,
        );
        object.table.write().digests = self.seen;
        if !self.ranges_work {
            object.distrust_ranges();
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
        let (key, setting) = (
            Key::plain("/a"),
            Setting {
                journal: 1,
                slice_size: 4096,
            },
        );
        let variant = |vary: u64| Variant {
            copy: [1, vary],
            version: Version::Single([3; 16]),
            saved: at(1),
            head: head(200, &format!("Cache-Control: max-age=5\nVary: a{vary}")).to_portable(at(1)),
            length: 5000,
            purge_seq: PurgeSeq(4),
            ranges_work: true,
            seen: SliceDigests::new(SliceIndex(0)..SliceIndex(2)),
        };
        let mut record = Record::read(None, &key, setting);
        [1, 2]
            .into_iter()
            .for_each(|vary| record.add(variant(vary)));
        crate::fuzz::run(&[serde_json::to_vec(&record).unwrap()], |input| {
            let mut record = Record::read(Some(input), &key, setting);
            let is_sound = !record.variants.is_empty();
            record.add(variant(3));
            for Variant { seen, .. } in &record.variants {
                assert!(
                    seen.frontier() >= seen.promised.start && !seen.matches(seen.frontier(), b"")
                );
            }
            assert!(
                record
                    .variants
                    .iter()
                    .all(|variant| variant.head().is_some())
                    && !record.variants.is_empty()
            );
            is_sound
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
