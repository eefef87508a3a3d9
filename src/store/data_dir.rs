//! A folder that one spancast process owns. A marker file says what it holds and in which format,
//! and carries the lock.

use std::fs::{self, File, TryLockError};
use std::io::Read;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

const MARKER: &str = "SPANCAST";
/// Entries that do not make a folder non-empty. The root of a fresh volume has `lost+found`.
const IGNORED: [&str; 2] = [MARKER, "lost+found"];

/// What a data directory holds.
pub struct Contents {
    pub kind: &'static str,
    /// The marker of an older format is rewritten to this one, so that older binaries refuse the
    /// folder. The owner must be able to read all of them.
    pub format: u32,
    /// The names of its entries, without extensions. A folder with only those is accepted without a
    /// marker: it was emptied by hand while in use.
    pub names: &'static [&'static str],
}

/// A data directory, locked against other processes until this is dropped.
pub struct DataDir {
    path: PathBuf,
    locked_marker: File,
}

impl DataDir {
    /// Opens or creates a folder for `contents`. Any other folder is rejected and left as it is.
    pub fn open(path: &Path, contents: &Contents) -> Result<Self> {
        let kind = contents.kind;
        Self::lock(path, contents)
            .with_context(|| format!("cannot use {} as the {kind} folder", path.display()))
    }

    fn lock(
        path: &Path,
        &Contents {
            kind,
            format,
            names,
        }: &Contents,
    ) -> Result<Self> {
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path)?;
        let marker = path.join(MARKER);
        let is_own = |name: &str| {
            IGNORED.contains(&name) || names.iter().any(|own| name.split('.').next() == Some(own))
        };
        let foreign = fs::read_dir(path)?
            .flatten()
            .find(|entry| !entry.file_name().to_str().is_some_and(is_own));
        let has_marker = || fs::metadata(&marker).is_ok_and(|marker| marker.len() > 0);
        if let Some(entry) = foreign
            && !has_marker()
        {
            bail!(
                "it is not a spancast folder and is not empty (it holds {:?}); choose an empty one",
                entry.file_name()
            );
        }
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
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
        let is_older = |found: &str| {
            found
                .parse()
                .is_ok_and(|found| (1..format).contains(&found))
        };
        let write_marker = || {
            file.write_all_at(format!("spancast {kind} {format}\n").as_bytes(), 0)?;
            file.sync_all()
        };
        match words[..] {
            [] => write_marker()?,
            ["spancast", found, _] if found != kind => bail!("it is a {found:?} folder"),
            ["spancast", _, found] if found == format.to_string() => {}
            ["spancast", _, found] if is_older(found) => write_marker()?,
            ["spancast", _, found] => {
                bail!(
                    "its format version is {found:?} and this spancast reads {format}; upgrade, or choose another folder"
                )
            }
            _ => bail!("its {MARKER} file does not give a format version; choose another folder"),
        }
        Ok(Self {
            path: path.to_owned(),
            locked_marker: file,
        })
    }

    /// Fails if the marker has been deleted, or its volume is gone.
    pub fn check(&self) -> std::io::Result<()> {
        let found = fs::metadata(self.file(MARKER))?;
        let locked = self.locked_marker.metadata()?;
        if (found.dev(), found.ino()) != (locked.dev(), locked.ino()) {
            return Err(std::io::ErrorKind::NotFound.into());
        }
        Ok(())
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}
