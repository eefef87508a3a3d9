//! Brings the index of block files in line with the files, after a crash or a loss. The disk serves
//! meanwhile: a look-up that the index cannot answer asks the file system.

use std::fs;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::files::BlockFiles;
use super::layout::id_named;
use super::snapshot::for_each_entry;

/// How far a file's time may lag behind the clock.
const TIME_SLACK: Duration = Duration::from_secs(2);

/// Reads the header of each file that the index lacks or that has changed since `known_until`, and
/// drops the entries whose files are gone. Stops early once `is_closed`.
pub fn scan(files: &BlockFiles, known_until: SystemTime, is_closed: &AtomicBool) -> io::Result<()> {
    let mut listed = Vec::new();
    for_each_entry(&files.index, |_, entry| listed.push(entry.id));
    for id in &listed {
        if let Some(entry) = files.index.lock().entries.get_mut(*id) {
            entry.is_confirmed = false;
        }
    }
    for folder in fs::read_dir(&files.root)? {
        let folder = folder?;
        if !folder.file_type()?.is_dir() {
            continue;
        }
        for file in fs::read_dir(folder.path())? {
            if is_closed.load(Relaxed) {
                return Err(io::ErrorKind::Interrupted.into());
            }
            let file = file?;
            let Some(id) = file.file_name().to_str().and_then(id_named) else {
                continue;
            };
            let modified = file.metadata().and_then(|metadata| metadata.modified());
            let is_unchanged = modified.is_ok_and(|modified| modified + TIME_SLACK < known_until);
            if is_unchanged && let Some(entry) = files.index.lock().entries.get_mut(id) {
                entry.is_confirmed = true;
                continue;
            }
            // A file that cannot be read stays out of the index, and must not hide the others.
            if let Err(cause) = files.header(id) {
                tracing::warn!("cannot read {}: {cause}", file.path().display());
            }
        }
    }
    for id in listed {
        let mut index = files.index.lock();
        if index
            .entries
            .get(id)
            .is_some_and(|entry| !entry.is_confirmed)
        {
            index.remove(id);
        }
    }
    Ok(())
}
