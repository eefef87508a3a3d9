//! Reads the disk cache of release 0.1.0, whose content is served from here until it has been moved.
//!
//! That was one file of foyer 0.22, in blocks of 16 MiB. A block is a run of blobs, each one sector
//! of index and then its entries. An entry is a URL's record or one slice. foyer itself is not used:
//! it takes 16 s to open a terabyte, cannot list its entries, and cannot give their space back.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::{Buf, Bytes};
use foldhash::HashMap;
use parking_lot::Mutex;
use twox_hash::XxHash64;

use crate::http_cache::SliceIndex;
use crate::store::buffer::SECTOR;
use crate::store::location::CopyId;

const BLOCK_SIZE: u64 = 16 << 20;
/// The key's length, the value's length, the key's hash, a sequence number, a checksum and a magic word.
const ENTRY_HEADER: usize = 36;
const KEY_LENGTH: usize = 24;
/// The memory that the index takes for one entry.
const INDEX_COST: u64 = 40;

/// The key of an entry.
#[derive(Clone, Copy, PartialEq)]
pub struct EntryKey([u64; 3]);

impl EntryKey {
    pub fn record(fingerprint: u64) -> Self {
        Self([fingerprint, 0, u64::MAX])
    }

    pub fn slice([high, low]: CopyId, index: SliceIndex) -> Self {
        Self([high, low, index.0])
    }

    fn decode(mut bytes: &[u8]) -> Self {
        Self([(); 3].map(|()| bytes.get_u64_le()))
    }

    fn hash(self) -> u64 {
        XxHash64::oneshot(0, self.0.map(u64::to_le_bytes).as_flattened())
    }
}

/// Where an entry lies in the file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Extent {
    sequence: u64,
    offset: u64,
    length: u32,
}

/// The file of format 1, with the latest entry for each key's hash. Unless it says otherwise, a
/// method blocks on the device.
pub struct Format1 {
    path: PathBuf,
    file: File,
    entries: Mutex<HashMap<u64, Extent>>,
    /// Of the keys that it held when it was opened.
    pub fingerprints: Vec<u64>,
}

/// The entries that a blob's index lists, with their keys' hashes; `None` if it is no index.
fn decode_blob_index(sector: &[u8], offset: u64) -> Option<Vec<(u64, Extent)>> {
    let mut rest = sector;
    if rest.try_get_u64().ok()? != XxHash64::oneshot(0, rest) {
        return None;
    }
    let count = rest.try_get_u32().ok()? as usize;
    let entries = rest.chunks_exact(24).take(count).map(|mut entry| {
        let hash = entry.get_u64();
        let extent = Extent {
            sequence: entry.get_u64(),
            offset: offset + u64::from(entry.get_u32()),
            length: entry.get_u32(),
        };
        (hash, extent)
    });
    Some(
        entries
            .filter(|(_, extent)| {
                (ENTRY_HEADER + KEY_LENGTH..BLOCK_SIZE as usize).contains(&(extent.length as usize))
            })
            .collect(),
    )
}

/// An entry's value; `None` if it is damaged or of another key.
fn decode_entry(mut entry: Bytes, key: EntryKey) -> Option<Bytes> {
    let key_length = entry.try_get_u32().ok()? as usize;
    let value_length = entry.try_get_u32().ok()? as usize;
    let [_hash, _sequence, checksum] = [(); 3].map(|()| entry.try_get_u64().ok());
    entry.try_get_u32().ok()?;
    let is_intact = key_length == KEY_LENGTH
        && entry.len() == value_length + KEY_LENGTH
        && checksum == Some(XxHash64::oneshot(0, &entry))
        && EntryKey::decode(&entry[value_length..]) == key;
    // A value begins with its length.
    (is_intact && value_length >= 8).then(|| entry.slice(8..value_length))
}

/// The entries in the block at `start`.
fn read_block(file: &File, start: u64) -> io::Result<Vec<(u64, Extent)>> {
    let mut entries: Vec<(u64, Extent)> = Vec::new();
    let mut sector = [0; SECTOR];
    let mut offset = start;
    while offset < start + BLOCK_SIZE {
        file.read_exact_at(&mut sector, offset)?;
        let blob = decode_blob_index(&sector, offset).unwrap_or_default();
        let (Some((_, first)), Some((_, last))) = (blob.first(), blob.last()) else {
            break;
        };
        // What follows with lower numbers is left from the block's previous use.
        if entries
            .last()
            .is_some_and(|(_, previous)| first.sequence < previous.sequence)
        {
            break;
        }
        offset = (last.offset + u64::from(last.length)).next_multiple_of(SECTOR as u64);
        entries.extend(blob);
    }
    Ok(entries)
}

impl Format1 {
    /// `None` if there is no such file.
    pub fn open(path: &Path) -> io::Result<Option<Self>> {
        let file = match File::options().read(true).write(true).open(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let mut latest = HashMap::<u64, Extent>::default();
        for block in 0..file.metadata()?.len() / BLOCK_SIZE {
            for (hash, extent) in read_block(&file, block * BLOCK_SIZE)? {
                let known = latest.entry(hash).or_insert(extent);
                if extent.sequence >= known.sequence {
                    *known = extent;
                }
            }
        }
        let listed = fs::read(path.with_file_name("keys")).unwrap_or_default();
        let listed = listed.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        Ok(Some(Self {
            path: path.to_owned(),
            file,
            fingerprints: listed
                .filter(|&listed| latest.contains_key(&EntryKey::record(listed).hash()))
                .collect(),
            entries: Mutex::new(latest),
        }))
    }

    /// Does not block.
    pub fn may_contain(&self, key: EntryKey) -> bool {
        self.entries.lock().contains_key(&key.hash())
    }

    /// Does not block.
    pub fn memory_bytes(&self) -> u64 {
        self.entries.lock().capacity() as u64 * INDEX_COST
    }

    pub fn used_bytes(&self) -> u64 {
        use std::os::unix::fs::MetadataExt;
        self.file
            .metadata()
            .map_or(0, |metadata| metadata.blocks() * 512)
    }

    /// `None` if the entry is absent or damaged, or has been moved.
    pub fn get(&self, key: EntryKey) -> io::Result<Option<Bytes>> {
        let Some(extent) = self.entries.lock().get(&key.hash()).copied() else {
            return Ok(None);
        };
        let mut entry = vec![0; extent.length as usize];
        self.file.read_exact_at(&mut entry, extent.offset)?;
        let value = decode_entry(entry.into(), key);
        if value.is_none() {
            self.entries.lock().remove(&key.hash());
        }
        Ok(value)
    }

    /// Every entry, oldest first. Does not block.
    pub fn extents(&self) -> Vec<Extent> {
        let mut extents: Vec<_> = self.entries.lock().values().copied().collect();
        extents.sort_unstable_by_key(|extent| extent.sequence);
        extents
    }

    /// The key of an entry, which may be damaged.
    pub fn key_at(&self, extent: Extent) -> io::Result<EntryKey> {
        let mut key = [0; KEY_LENGTH];
        let end = extent.offset + u64::from(extent.length);
        match self.file.read_exact_at(&mut key, end - KEY_LENGTH as u64) {
            Err(cause) if cause.kind() != io::ErrorKind::UnexpectedEof => Err(cause),
            _ => Ok(EntryKey::decode(&key)),
        }
    }

    /// The fingerprint in a record's key; `None` for a slice's.
    pub fn record_of(key: EntryKey) -> Option<u64> {
        (key == EntryKey::record(key.0[0])).then_some(key.0[0])
    }

    /// Forgets an entry, and gives its space back if the file system can. Returns its length.
    pub fn discard(&self, key: EntryKey) -> u64 {
        let Some(extent) = self.entries.lock().remove(&key.hash()) else {
            return 0;
        };
        #[cfg(target_os = "linux")]
        {
            use nix::fcntl::{FallocateFlags, fallocate};
            let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            let length = (extent.length as usize).next_multiple_of(SECTOR);
            let _ = fallocate(&self.file, hole, extent.offset as i64, length as i64);
        }
        extent.length.into()
    }

    /// Deletes its files.
    pub fn delete(&self) -> io::Result<()> {
        let _ = fs::remove_file(self.path.with_file_name("keys"));
        fs::remove_file(&self.path)
    }
}

#[cfg(test)]
mod fuzzing {
    use super::*;

    #[test]
    fn entries_and_blob_indexes() {
        let key = EntryKey::record(7);
        let checked = [
            &5u64.to_le_bytes()[..],
            b"value",
            key.0.map(u64::to_le_bytes).as_flattened(),
        ]
        .concat();
        let checksum = XxHash64::oneshot(0, &checked).to_be_bytes();
        let entry = [
            &[0, 0, 0, 24, 0, 0, 0, 13][..],
            &[0; 16],
            &checksum,
            &[0; 4],
            &checked,
        ]
        .concat();
        crate::fuzz::run(&[entry], |input| {
            let index = [&XxHash64::oneshot(0, input).to_be_bytes(), input].concat();
            let extents = decode_blob_index(&index, 0).unwrap_or_default();
            assert!(
                extents
                    .iter()
                    .all(|(_, extent)| extent.length as usize > KEY_LENGTH)
            );
            let value = decode_entry(Bytes::copy_from_slice(input), key);
            assert!(value.as_ref().is_none_or(|value| value == "value"));
            value.is_some()
        });
    }
}
