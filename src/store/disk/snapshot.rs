//! A copy of the index of block files, from which a disk opens in seconds with its order intact. It
//! is only a hint: the files themselves are the truth.
//!
//! In order, little-endian: the magic word; the purge journal's id; the slice size; the time at
//! which it was begun, in Unix seconds; the entries, least recently used first; and a CRC-32 of all
//! that. An entry is its id, its weight, its copy's tag, its bitmap of slices, its variant, its
//! count of references, and whether it is hot.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use bytes::{Buf, BufMut};
use parking_lot::Mutex;

use super::index::{BlockIndex, Entry};
use super::record::Scope;
use crate::eviction::{EntryId, Standing};
use crate::store::journal::sync_folder_of;

/// Ends in the format's version.
const MAGIC: &[u8; 8] = b"spanidx2";
const HEADER_LENGTH: usize = MAGIC.len() + 3 * 8;
const ENTRY_LENGTH: usize = 8 + 4 + 2 + 2 + 3;
/// The most entries that are visited under one hold of the index's lock.
pub const BATCH: usize = 1024;
/// Restored entries are spread over this many ticks of the past, which keeps their order.
const RESTORED_TICKS: usize = 4096;
/// The extension of a snapshot that was written at a clean stop, and so lists exactly the files.
const COMPLETE: &str = "final";
const PERIODIC: &str = "index";

/// How far a loaded snapshot can be trusted.
pub enum Loaded {
    Complete,
    /// Files may have changed since this time.
    AsOf(SystemTime),
    Nothing,
}

fn encode_entry(entry: &Entry, standing: Standing, bytes: &mut Vec<u8>) {
    bytes.put_u64_le(entry.id.0);
    bytes.put_u32_le(standing.weight as u32);
    bytes.put_u16_le(entry.tag);
    bytes.put_u16_le(entry.present);
    bytes.put_slice(&[entry.variant, standing.count, standing.is_hot.into()]);
}

fn decode_entry(mut bytes: &[u8], used_at: u16) -> (Entry, Standing) {
    let id = EntryId(bytes.get_u64_le());
    let weight = bytes.get_u32_le().into();
    let entry = Entry {
        id,
        tag: bytes.get_u16_le(),
        present: bytes.get_u16_le(),
        used_at,
        variant: bytes.get_u8(),
        is_confirmed: false,
    };
    let standing = Standing {
        weight,
        count: bytes.get_u8(),
        is_hot: bytes.get_u8() != 0,
    };
    (entry, standing)
}

/// Visits the index's entries with their positions, and lets others have its lock in between.
pub fn for_each_entry(index: &Mutex<BlockIndex>, mut visit: impl FnMut(u32, &Entry)) {
    let end = index.lock().entries.end();
    for start in (0..end).step_by(BATCH) {
        let index = index.lock();
        for position in start..end.min(start + BATCH as u32) {
            if let Some(entry) = index.entries.at(position) {
                visit(position, entry);
            }
        }
        parking_lot::MutexGuard::unlock_fair(index);
    }
}

/// Saves the index of the files in `root`. `is_complete` says that they can no longer change.
pub fn save(
    root: &Path,
    index: &Mutex<BlockIndex>,
    scope: Scope,
    is_complete: bool,
) -> io::Result<()> {
    let began = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs();
    // One tick ahead, for the entries that are referenced meanwhile.
    let now = index.lock().now().wrapping_add(1);
    let mut order = Vec::new();
    for_each_entry(index, |position, entry| {
        order.push((entry.used_at.wrapping_sub(now).wrapping_sub(1), position))
    });
    order.sort_unstable();

    let temporary = root.with_extension("new");
    let mut file = BufWriter::new(File::create(&temporary)?);
    let mut checksum = crc32fast::Hasher::new();
    let mut write = |bytes: &[u8]| {
        checksum.update(bytes);
        file.write_all(bytes)
    };
    write(MAGIC)?;
    write(
        [scope.journal, scope.slice_size, began]
            .map(u64::to_le_bytes)
            .as_flattened(),
    )?;
    for batch in order.chunks(BATCH) {
        let mut bytes = Vec::with_capacity(BATCH * ENTRY_LENGTH);
        let index = index.lock();
        for entry in batch
            .iter()
            .filter_map(|&(_, position)| index.entries.at(position))
        {
            if let Some(standing) = index.standing(entry.id) {
                encode_entry(entry, standing, &mut bytes);
            }
        }
        parking_lot::MutexGuard::unlock_fair(index);
        write(&bytes)?;
    }
    file.write_all(&checksum.finalize().to_le_bytes())?;
    file.into_inner()?.sync_all()?;
    fs::rename(
        temporary,
        root.with_extension(if is_complete { COMPLETE } else { PERIODIC }),
    )
}

/// Deletes the snapshots of the files in `root`.
pub fn delete(root: &Path) -> io::Result<()> {
    for extension in [COMPLETE, PERIODIC] {
        match fs::remove_file(root.with_extension(extension)) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
            _ => {}
        }
    }
    Ok(())
}

/// Fills an empty index from the snapshot of the files in `root`, if there is one that is intact
/// and of `scope`. From then on that snapshot no longer counts as complete.
pub fn load(root: &Path, index: &mut BlockIndex, scope: Scope) -> io::Result<Loaded> {
    let path = root.with_extension(PERIODIC);
    let is_complete = match fs::rename(root.with_extension(COMPLETE), &path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => false,
        renamed => renamed
            .and_then(|()| sync_folder_of(&path))
            .map(|()| true)?,
    };
    let began = match File::open(&path).and_then(|file| read(BufReader::new(file), index, scope)) {
        Ok(began) => began,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => None,
        Err(cause) => {
            tracing::warn!(
                "cannot read {} ({cause}), so it is rebuilt from the files",
                path.display()
            );
            None
        }
    };
    Ok(match began {
        Some(_) if is_complete => Loaded::Complete,
        Some(began) => Loaded::AsOf(began),
        None => Loaded::Nothing,
    })
}

/// Returns the time at which the snapshot was begun; `None` if it is of another scope.
fn read(
    mut file: impl Read + Seek,
    index: &mut BlockIndex,
    scope: Scope,
) -> io::Result<Option<SystemTime>> {
    let length = file.seek(io::SeekFrom::End(0))? as usize;
    let count = length.saturating_sub(HEADER_LENGTH + 4) / ENTRY_LENGTH;
    verify(&mut file, HEADER_LENGTH + count * ENTRY_LENGTH)?;
    file.rewind()?;
    let mut header = [0; HEADER_LENGTH];
    file.read_exact(&mut header)?;
    let mut words = header
        .strip_prefix(MAGIC)
        .ok_or(io::Error::other("its format is unknown"))?;
    if [words.get_u64_le(), words.get_u64_le()] != [scope.journal, scope.slice_size] {
        return Ok(None);
    }
    index.reserve(count);
    let mut bytes = [0; ENTRY_LENGTH];
    for number in 0..count {
        file.read_exact(&mut bytes)?;
        let ticks_ago = (RESTORED_TICKS - number * RESTORED_TICKS / count) as u16;
        let (entry, standing) = decode_entry(&bytes, index.now().wrapping_sub(ticks_ago));
        index.restore(entry, standing);
    }
    Ok(SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(words.get_u64_le())))
}

/// Checks that the first `length` bytes are followed by their checksum.
fn verify(file: &mut (impl Read + Seek), length: usize) -> io::Result<()> {
    file.rewind()?;
    let mut checksum = crc32fast::Hasher::new();
    let mut buffer = vec![0; 64 << 10];
    for start in (0..length).step_by(buffer.len()) {
        let count = buffer.len().min(length - start);
        file.read_exact(&mut buffer[..count])?;
        checksum.update(&buffer[..count]);
    }
    file.read_exact(&mut buffer[..4])?;
    if buffer[..4] != checksum.finalize().to_le_bytes() {
        return Err(io::Error::other("it is damaged"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;
    use crate::eviction::PolicyKind;
    use crate::store::disk::layout::Layout;
    use crate::store::location::Location;

    const MIB: u64 = 1 << 20;
    const SCOPE: Scope = Scope {
        journal: 1,
        slice_size: MIB,
    };

    fn empty(policy: PolicyKind) -> BlockIndex {
        BlockIndex::new(policy, 64 * MIB, Layout::new(MIB), 8 * MIB, 8)
    }

    /// An index after skewed traffic.
    fn used(policy: PolicyKind) -> BlockIndex {
        let mut index = empty(policy);
        for step in 0..3000u64 {
            let number = step * step % 211 % (1 + step % 150);
            let fingerprint = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let location = Location {
                disk: 0,
                fingerprint,
                variant: 0,
                copy: [0; 2],
                is_small: false,
            };
            if index.block(&location, 0).is_some() {
                index.touch(&location, 0);
                continue;
            }
            if index.entries.len() == 64 {
                index.evict();
            }
            let id = location.head_id();
            index.put(
                Entry {
                    id,
                    tag: 0,
                    present: 1,
                    used_at: 0,
                    variant: 0,
                    is_confirmed: true,
                },
                MIB,
            );
        }
        index
    }

    fn victims(mut index: BlockIndex) -> Vec<EntryId> {
        std::iter::from_fn(|| index.evict()).collect()
    }

    #[test]
    fn a_snapshot_keeps_every_standing_and_the_order_of_recency() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().join("files");
        for &policy in PolicyKind::value_variants()
            .iter()
            .filter(|policy| policy.runs_on_a_node())
        {
            let index = Mutex::new(used(policy));
            save(&root, &index, SCOPE, true).unwrap();
            let mut loaded = empty(policy);
            assert!(matches!(
                load(&root, &mut loaded, SCOPE),
                Ok(Loaded::Complete)
            ));
            assert!(matches!(
                load(&root, &mut empty(policy), SCOPE),
                Ok(Loaded::AsOf(_))
            ));
            let index = index.into_inner();
            assert_eq!(loaded.entries.len(), 64);
            for entry in (0..index.entries.end()).filter_map(|at| index.entries.at(at)) {
                assert_eq!(
                    loaded.standing(entry.id),
                    index.standing(entry.id),
                    "{policy}"
                );
            }
            if [PolicyKind::Lru, PolicyKind::Fifo, PolicyKind::Lfu].contains(&policy) {
                assert_eq!(victims(loaded), victims(index), "{policy}");
            }
        }
    }

    #[test]
    fn fuzzing_a_snapshot_loads_all_of_it_or_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().join("files");
        save(&root, &Mutex::new(used(PolicyKind::Lru)), SCOPE, false).unwrap();
        crate::fuzz::run(
            &[fs::read(root.with_extension(PERIODIC)).unwrap()],
            |input| {
                let mut index = empty(PolicyKind::Lru);
                let is_valid = read(io::Cursor::new(input), &mut index, SCOPE).is_ok();
                assert_eq!(index.entries.len(), if is_valid { 64 } else { 0 });
                is_valid
            },
        );
    }
}
