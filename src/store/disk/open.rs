//! Opens the cache in a disk's folder.

use std::fs;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::SystemTime;

use arc_swap::ArcSwapOption;

use super::cache::DiskCache;
use super::device::Device;
use super::files::BlockFiles;
use super::format1::Format1;
use super::index::BlockIndex;
use super::migration::make_space;
use super::shared::{DiskSettings, Shared};
use super::small::SmallObjects;
use super::snapshot::{self, Loaded};
use super::volume::FreeSpace;
use crate::store::data_dir::{Contents, DataDir};
use crate::store::purge_journal::{Recorded, Replica};

pub const JOURNAL: &str = "purges";
const BLOCK_FILES: &str = "block-files";
const SMALL_OBJECTS: &str = "small-objects";
const FORMAT_1: &str = "slices";

/// A cache folder. The format's version covers everything in it.
pub const CONTENTS: Contents = Contents {
    kind: "cache",
    format: 2,
    names: &[JOURNAL, BLOCK_FILES, SMALL_OBJECTS, FORMAT_1, "keys"],
};

/// Returns the cache and, if its files must be scanned, the time until which its index knows them.
/// `is_first` says that the disk has not been online since the node started. Blocks on the device.
pub fn open(
    folder: &DataDir,
    number: u8,
    is_first: bool,
    settings: &DiskSettings,
    device: &Arc<Device>,
    shared: &Arc<Shared>,
) -> io::Result<(Arc<DiskCache>, Option<SystemTime>)> {
    let root = folder.file(BLOCK_FILES);
    let recorded = Recorded::read(&folder.file(JOURNAL))?;
    shared.purges.merge(&recorded);
    let tombstone_floor = shared.purges.tombstones().floor();
    if recorded.last_tombstone() < tombstone_floor && root.exists() {
        let path = settings.path.display();
        tracing::warn!(
            "emptying the disk {path}: it was away for more invalidations than are remembered"
        );
        fs::remove_dir_all(&root)?;
    }
    let format1 = Format1::open(&folder.file(FORMAT_1))?;
    if let Some(format1) = &format1 {
        make_space(format1, FreeSpace::of(&settings.path)?.shortfall)?;
    }
    let mut journal = Replica::new(folder.file(JOURNAL));
    journal.stale_before = recorded.stale_before();
    // The node did not know that this disk existed, so it recorded no tombstones for it.
    if root.exists() && shared.purges.has_run_without(&recorded, is_first) {
        let path = settings.path.display();
        tracing::info!(
            "the node has run without the disk {path}, so each object on it will be revalidated once"
        );
        journal.stale_before = shared.purges.next_serial();
    }

    // The policy's capacity is fixed, so it is the most that the volume could ever give.
    let capacity = settings
        .size
        .min(FreeSpace::of(&settings.path)?.volume_size);
    let memory = shared.memory.limit();
    let mut index = BlockIndex::new(
        shared.policy,
        capacity,
        shared.layout,
        memory,
        settings.max_open_files,
    );
    let loaded = if root.is_dir() {
        snapshot::load(&root, &mut index, shared.scope)?
    } else {
        snapshot::delete(&root)?;
        fs::create_dir(&root)?;
        Loaded::Complete
    };
    let files = BlockFiles::new(root, index, device.clone(), shared.clone());
    if let Some((update, known)) = shared.purges.update_for(&journal) {
        journal.save(update, known, || files.evict_one())?;
    }
    let known_until = match loaded {
        Loaded::Complete => None,
        Loaded::AsOf(time) => Some(time),
        Loaded::Nothing => Some(SystemTime::UNIX_EPOCH),
    };
    files.is_scanning.store(known_until.is_some(), Relaxed);
    let cache = DiskCache {
        number,
        files: Arc::new(files),
        small: SmallObjects::open(folder.file(SMALL_OBJECTS), settings)?,
        format1: ArcSwapOption::from_pointee(format1),
        stale_before: journal.stale_before,
        journal: Arc::new(journal.into()),
        small_bytes: AtomicU64::new(0),
        format1_bytes: AtomicU64::new(0),
        is_closed: AtomicBool::new(false),
        device: device.clone(),
        shared: shared.clone(),
    };
    Ok((Arc::new(cache), known_until))
}
