//! An append-only file whose entries are on the disk when a write returns. Each line is a checksum
//! in hex, a space, and an entry in JSON.

use std::fs::{self, File};
use std::io::{self, Write};
use std::marker::PhantomData;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::http_cache::short_digest;

/// Sixteen hex digits and a space.
const CHECKSUM_LENGTH: usize = 17;

/// A durable, append-only log of entries of type `E`.
pub struct Journal<E> {
    path: PathBuf,
    file: File,
    /// Bytes past this are left from a write that did not finish.
    length: u64,
    entries: usize,
    kind: PhantomData<fn(E)>,
}

fn checksum(json: &[u8]) -> String {
    format!("{:016x} ", short_digest(json)[0])
}

fn encode<E: Serialize>(entries: &[E]) -> io::Result<Vec<u8>> {
    let mut lines = Vec::new();
    for entry in entries {
        let json = serde_json::to_vec(entry)?;
        lines.extend([checksum(&json).as_bytes(), &json, b"\n"].concat());
    }
    Ok(lines)
}

fn decode<E: DeserializeOwned>(line: &[u8]) -> Option<E> {
    let (stored_checksum, json) = line.split_at_checked(CHECKSUM_LENGTH)?;
    if stored_checksum != checksum(json).as_bytes() {
        return None;
    }
    serde_json::from_slice(json).ok()
}

/// The length of the complete lines in `bytes`, and their entries, or `None` if any is damaged. A
/// last line without a line break was never acknowledged, and is dropped.
fn decode_all<E: DeserializeOwned>(bytes: &[u8]) -> (usize, Option<Vec<E>>) {
    let length = bytes
        .iter()
        .rposition(|&byte| byte == b'\n')
        .map_or(0, |last| last + 1);
    // A write that stopped early leaves part of a line, or zeroes. Anything else is damage.
    let is_clean_or_torn = bytes[length..]
        .iter()
        .all(|&byte| byte == 0 || byte.is_ascii_graphic() || byte == b' ');
    if !is_clean_or_torn {
        return (length, None);
    }
    let lines = bytes[..length].split_inclusive(|&byte| byte == b'\n');
    (
        length,
        lines.map(|line| decode(line.trim_ascii_end())).collect(),
    )
}

/// Makes the creation, renaming or deletion of a file survive a crash.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    match path.parent() {
        Some(folder) => File::open(folder)?.sync_all(),
        None => Ok(()),
    }
}

impl<E: Serialize + DeserializeOwned> Journal<E> {
    /// A journal's entries, or `None` if any is damaged.
    pub fn read(path: &Path) -> io::Result<Option<Vec<E>>> {
        Ok(decode_all(&fs::read(path)?).1)
    }

    /// Opens or creates a journal, and returns its entries, or `None` if any is damaged.
    pub fn open(path: PathBuf) -> io::Result<(Self, Option<Vec<E>>)> {
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)?;
        let (length, entries) = decode_all(&fs::read(&path)?);
        let journal = Self {
            path,
            file,
            length: length as u64,
            entries: entries.as_ref().map_or(0, Vec::len),
            kind: PhantomData,
        };
        Ok((journal, entries))
    }

    /// Makes a journal of `entries`, in place of any that is there. A crash leaves either the old
    /// or the new.
    pub fn create(path: PathBuf, entries: &[E]) -> io::Result<Self> {
        let lines = encode(entries)?;
        let temporary = path.with_extension("new");
        let mut file = File::create(&temporary)?;
        file.write_all(&lines)?;
        file.sync_all()?;
        fs::rename(temporary, &path)?;
        sync_folder_of(&path)?;
        Ok(Self {
            path,
            file,
            length: lines.len() as u64,
            entries: entries.len(),
            kind: PhantomData,
        })
    }

    pub fn entries(&self) -> usize {
        self.entries
    }

    pub fn append(&mut self, entries: &[E]) -> io::Result<()> {
        let lines = encode(entries)?;
        self.file.set_len(self.length)?;
        self.file.write_all_at(&lines, self.length)?;
        self.file.sync_data()?;
        self.length += lines.len() as u64;
        self.entries += entries.len();
        Ok(())
    }

    /// Replaces every entry.
    pub fn rewrite(&mut self, entries: &[E]) -> io::Result<()> {
        *self = Self::create(self.path.clone(), entries)?;
        Ok(())
    }

    /// Deletes a journal, which works on a full disk too.
    pub fn remove(path: &Path) -> io::Result<()> {
        match fs::remove_file(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| sync_folder_of(path)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzzing_a_journal_never_yields_an_entry_that_was_not_written() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        crate::fuzz::run(&[encode(&[1, 22, 333]).unwrap()], |input| {
            fs::write(&path, input).unwrap();
            let Some(entries) = Journal::<u32>::open(path.clone()).unwrap().1 else {
                return false;
            };
            assert!(entries.iter().all(|entry| [1, 22, 333].contains(entry)));
            true
        });
    }

    #[test]
    fn a_torn_write_is_dropped_and_damage_is_reported() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let open = || Journal::<u32>::open(path.clone()).unwrap();
        open().0.append(&[1, 2, 1_000_000]).unwrap();
        let whole = fs::read(&path).unwrap();

        fs::write(&path, &whole[..whole.len() - 2]).unwrap();
        let (mut journal, entries) = open();
        assert_eq!(entries, Some(vec![1, 2]));
        journal.append(&[3]).unwrap();
        assert_eq!(open().1, Some(vec![1, 2, 3]));

        fs::write(
            &path,
            String::from_utf8(whole).unwrap().replace(" 2\n", " 7\n"),
        )
        .unwrap();
        assert_eq!(open().1, None);
    }
}
