//! An object's record on disk: its key and its head, in JSON.

use std::sync::{Arc, Weak};
use std::time::SystemTime;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::http_cache::{BodyRange, Head, Key, PurgeSeq, SerializedHead, Slicing, Version};
use crate::store::digests::SliceDigests;
use crate::store::location::{CopyId, DiskState, Location};
use crate::store::object::{Container, Object, ObjectMeta};
use crate::store::tombstones::Serial;

/// All that a disk stores about an object, apart from its slices.
#[derive(Serialize, Deserialize)]
pub struct Record {
    pub key: Key,
    /// The id of the purge journal that the purge sequence numbers belong to.
    journal: u64,
    slice_size: u64,
    /// Absent in format 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    serial: Option<Serial>,
    /// Only one, except in format 1, where a record holds all of a key's variants.
    pub variants: Vec<Variant>,
}

/// The stored metadata of one object.
#[derive(Clone, Serialize, Deserialize)]
pub struct Variant {
    pub copy: CopyId,
    pub version: Version,
    saved: SystemTime,
    head: SerializedHead,
    /// `None` if the body was still growing.
    pub length: Option<u64>,
    #[serde(rename = "stamp")]
    pub purge_seq: PurgeSeq,
    ranges_work: bool,
    #[serde(rename = "seen")]
    digests: SliceDigests,
}

/// The values that what is stored must share with the running node to be usable.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scope {
    pub journal: u64,
    pub slice_size: u64,
}

/// An object that has been found on a disk.
#[derive(Clone)]
pub struct StoredObject {
    pub location: Location,
    pub key: Key,
    pub serial: Serial,
    pub head: Head,
    pub variant: Variant,
}

impl Record {
    pub fn encode(key: &Key, scope: Scope, serial: Serial, variant: Variant) -> Bytes {
        let record = Self {
            key: key.clone(),
            journal: scope.journal,
            slice_size: scope.slice_size,
            serial: Some(serial),
            variants: vec![variant],
        };
        serde_json::to_vec(&record).unwrap_or_default().into()
    }

    /// `None` if `bytes` are malformed or of another scope.
    pub fn decode(bytes: &[u8], scope: Scope) -> Option<Self> {
        let record: Self = serde_json::from_slice(bytes).ok()?;
        (record.journal == scope.journal && record.slice_size == scope.slice_size).then_some(record)
    }

    /// The objects in the record, with variant numbers from `first` on.
    pub fn into_objects(self, disk: u8, first: u8, is_small: bool) -> Vec<StoredObject> {
        let fingerprint = self.key.fingerprint();
        let stored = |(number, variant): (u8, Variant)| {
            Some(StoredObject {
                location: Location {
                    disk,
                    fingerprint,
                    variant: number,
                    copy: variant.copy,
                    is_small,
                },
                key: self.key.clone(),
                serial: self.serial.unwrap_or_default(),
                head: variant.head.to_head(variant.saved.min(SystemTime::now()))?,
                variant,
            })
        };
        (first..u8::MAX)
            .zip(self.variants)
            .filter_map(stored)
            .collect()
    }
}

impl Variant {
    pub fn of(object: &Object, copy: CopyId) -> Self {
        // Read under the lock, so that the purge sequence number and the head belong together.
        let table = object.table.read();
        let saved = SystemTime::now();
        Self {
            copy,
            version: object.version,
            saved,
            head: object.head().to_serialized(saved),
            length: object.length(),
            purge_seq: object.purge_seq(),
            ranges_work: object.ranges_work(),
            digests: table.digests.clone(),
        }
    }
}

impl StoredObject {
    pub(in crate::store) fn into_object(
        self,
        container: Weak<dyn Container>,
        slicing: Slicing,
    ) -> Arc<Object> {
        let Self {
            location,
            key,
            head,
            variant,
            ..
        } = self;
        let meta = ObjectMeta {
            key,
            head,
            version: variant.version,
            body_range: BodyRange::whole(variant.length),
            purge_seq: variant.purge_seq,
            is_head_only: false,
        };
        let object = Object::new(container, slicing, meta, variant.copy);
        object.table.write().digests = variant.digests;
        if !variant.ranges_work {
            object.mark_ranges_broken();
        }
        *object.disk.lock() = DiskState {
            location: Some(location),
            saved: Some(object.head_state()),
            is_removed: false,
        };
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
        let scope = Scope {
            journal: 1,
            slice_size: 4096,
        };
        let variant = Variant {
            copy: [1, 2],
            version: Version::Single([3; 16]),
            saved: at(1),
            head: head(200, "Cache-Control: max-age=5\nVary: a").to_serialized(at(1)),
            length: Some(5000),
            purge_seq: PurgeSeq(4),
            ranges_work: true,
            digests: SliceDigests::new(SliceIndex(0)..SliceIndex(2)),
        };
        crate::fuzz::run(
            &[Record::encode(&Key::plain("/a"), scope, Serial(9), variant)],
            |input| {
                let Some(record) = Record::decode(input, scope) else {
                    return false;
                };
                for stored in record.into_objects(0, 0, false) {
                    let digests = &stored.variant.digests;
                    assert!(
                        digests.frontier() >= digests.expected.start
                            && !digests.matches(digests.frontier(), b"")
                    );
                    let again = Record::encode(&stored.key, scope, stored.serial, stored.variant);
                    assert_eq!(Record::decode(&again, scope).unwrap().key, stored.key);
                }
                true
            },
        );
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
