//! Moves the content of format 1 into block files, oldest first, while the disk serves. Each slice's
//! space is given back once it has moved, and an object's record last of all, so a migration needs
//! no second copy's space and can be killed at any moment.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::cache::DiskCache;
use super::files::Addition;
use super::format1::{EntryKey, Format1};
use super::record::{Record, StoredObject};
use crate::http_cache::SliceIndex;

/// Gives back the space of the oldest slices, so that a volume that format 1 had filled has
/// `wanted` bytes for the migration to begin with.
pub fn make_space(format1: &Format1, wanted: u64) -> io::Result<()> {
    let mut freed = 0;
    for extent in format1.extents() {
        if freed >= wanted {
            break;
        }
        let key = format1.key_at(extent)?;
        if Format1::record_of(key).is_none() {
            freed += format1.discard(key);
        }
    }
    Ok(())
}

/// Moves all that is left, and then deletes the old files.
pub fn migrate(cache: &DiskCache, format1: &Format1) -> io::Result<()> {
    for extent in format1.extents() {
        let key = format1.key_at(extent)?;
        if let Some(fingerprint) = Format1::record_of(key) {
            for stored in cache.objects_in_format1(fingerprint)? {
                move_object(cache, format1, &stored)?;
            }
            format1.discard(key);
        }
    }
    format1.delete()?;
    cache.format1.store(None);
    Ok(())
}

fn move_object(cache: &DiskCache, format1: &Format1, stored: &StoredObject) -> io::Result<()> {
    let location = &stored.location;
    let layout = cache.shared.layout;
    // A head that is there already is this one or a later one.
    let moved_copy = cache
        .files
        .header(location.head_id())?
        .map(|header| header.copy);
    let is_wanted = !cache.is_dead(stored) && moved_copy.is_none_or(|copy| copy == location.copy);
    if is_wanted && moved_copy.is_none() {
        let record = Record::encode(
            &stored.key,
            cache.shared.scope,
            stored.serial,
            stored.variant.clone(),
        );
        cache.files.add(
            location,
            0,
            Addition {
                slice: None,
                record: Some(record),
            },
        )?;
    }
    let slices = stored
        .variant
        .length
        .unwrap_or(0)
        .div_ceil(layout.slice_size as u64);
    for index in (0..slices).map(SliceIndex) {
        if cache.is_closed.load(Relaxed) {
            return Err(io::ErrorKind::Interrupted.into());
        }
        let key = EntryKey::slice(location.copy, index);
        if is_wanted && let Some(bytes) = format1.get(key)? {
            cache
                .files
                .add_slice(location, layout.place(index), &bytes)?;
        }
        format1.discard(key);
    }
    Ok(())
}
