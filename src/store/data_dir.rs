//! A folder that one spancast process owns. A marker file says what it holds and in which format,
//! and carries the lock.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

const MARKER: &str = "SPANCAST";
/// Entries that do not make a folder non-empty. The root of a fresh volume has `lost+found`.
const IGNORED: [&str; 2] = [MARKER, "lost+found"];

/// A data directory, locked against other processes until this is dropped.
pub struct DataDir {
    path: PathBuf,
    _locked_marker: File,
}

impl DataDir {
    /// Opens or creates a folder of one `kind` and `format`. Any other folder is rejected and left
    /// as it is.
    pub fn open(path: &Path, kind: &str, format: u32) -> Result<Self> {
        Self::lock(path, kind, format)
            .with_context(|| format!("cannot use {} as the {kind} folder", path.display()))
    }

    fn lock(path: &Path, kind: &str, format: u32) -> Result<Self> {
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path)?;
        let marker = path.join(MARKER);
        let foreign = fs::read_dir(path)?
            .flatten()
            .find(|entry| !IGNORED.iter().any(|name| entry.file_name() == *name));
        let has_marker = || fs::metadata(&marker).is_ok_and(|marker| marker.len() > 0);
        if let Some(entry) = foreign
            && !has_marker()
        {
            bail!(
                "it is not a spancast folder and is not empty (it holds {:?}); choose an empty one",
                entry.file_name()
            );
        }
        let mut file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(marker)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another spancast process is using it"),
            Err(TryLockError::Error(cause)) => return Err(cause).context("it cannot be locked"),
            Ok(()) => {}
        }
        let mut text = Vec::new();
        (&file).take(256).read_to_end(&mut text)?;
        let text = String::from_utf8_lossy(&text);
        let words: Vec<_> = text.split_whitespace().collect();
        match words[..] {
            [] => {
                file.write_all(format!("spancast {kind} {format}\n").as_bytes())?;
                file.sync_all()?;
            }
            ["spancast", found, _] if found != kind => bail!("it is a {found:?} folder"),
            ["spancast", _, found] if found == format.to_string() => {}
            ["spancast", _, found] => {
                bail!(
                    "its format version is {found:?} and this spancast reads {format}; upgrade, or choose another folder"
                )
            }
            _ => bail!("its {MARKER} file does not give a format version; choose another folder"),
        }
        Ok(Self {
            path: path.to_owned(),
            _locked_marker: file,
        })
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}
