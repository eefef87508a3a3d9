//! Detects that files have changed, however they were replaced: in place, by a rename, or by
//! repointing a symbolic link, as in a Kubernetes volume.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

/// How often to call [`Watch::has_changed`].
pub const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// The metadata that changes when a file is written or replaced.
#[derive(Clone, Copy, PartialEq)]
struct Fingerprint {
    inode: u64,
    len: u64,
    ctime: i64,
    ctime_nsec: i64,
}

/// A set of files that is polled for changes. A missing file has no fingerprint.
#[derive(Default)]
pub struct Watch {
    paths: Vec<PathBuf>,
    /// The fingerprints when a change was last reported, or when watching began.
    reported: Vec<Option<Fingerprint>>,
    /// The fingerprints at the last poll.
    polled: Vec<Option<Fingerprint>>,
}

impl Watch {
    pub fn new(paths: Vec<PathBuf>) -> Self {
        let current = fingerprints(&paths);
        Self {
            paths,
            reported: current.clone(),
            polled: current,
        }
    }

    pub fn paths(&self) -> &[PathBuf] {
        &self.paths
    }

    /// Reports a change only once two polls in a row agree, so that a half-written file is not
    /// read.
    pub fn has_changed(&mut self) -> bool {
        let current = fingerprints(&self.paths);
        if current != self.polled {
            self.polled = current;
            return false;
        }
        let has_changed = current != self.reported;
        self.reported = current;
        has_changed
    }
}

fn fingerprints(paths: &[PathBuf]) -> Vec<Option<Fingerprint>> {
    let fingerprint = |path: &PathBuf| {
        let metadata = path.metadata().ok()?;
        Some(Fingerprint {
            inode: metadata.ino(),
            len: metadata.len(),
            ctime: metadata.ctime(),
            ctime_nsec: metadata.ctime_nsec(),
        })
    };
    paths.iter().map(fingerprint).collect()
}
