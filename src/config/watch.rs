//! Notices that files have changed, however they were replaced: in place, by a rename, or by a
//! symbolic link that now leads elsewhere, as in a Kubernetes volume.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

/// How often a watcher should be asked.
pub const WATCH_INTERVAL: Duration = Duration::from_millis(500);

type Marks = Vec<Option<(u64, u64, i64, i64)>>;

#[derive(Default)]
pub struct Watch {
    paths: Vec<PathBuf>,
    taken: Marks,
    last: Marks,
}

impl Watch {
    pub fn new(paths: Vec<PathBuf>) -> Self {
        let marks = marks(&paths);
        Self {
            paths,
            taken: marks.clone(),
            last: marks,
        }
    }

    pub fn paths(&self) -> &[PathBuf] {
        &self.paths
    }

    /// A change counts once it has stood from one call to the next, so a file is not read half written.
    pub fn has_changed(&mut self) -> bool {
        let now = marks(&self.paths);
        let is_still = std::mem::replace(&mut self.last, now.clone()) == now;
        is_still && std::mem::replace(&mut self.taken, now) != self.last
    }
}

fn marks(paths: &[PathBuf]) -> Marks {
    paths
        .iter()
        .map(|path| {
            path.metadata()
                .ok()
                .map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
        })
        .collect()
}
