//! The fingerprints of the small objects' keys, which foyer cannot list. A restarted node builds its
//! summary for peers from them. The file is only a hint: eight little-endian bytes an entry, each
//! checked against foyer when it is read.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use foldhash::HashSet;
use parking_lot::Mutex;

/// The index is pruned whenever it has grown by half, plus this many entries.
const PRUNE_SLACK: usize = 4096;

/// The set of key fingerprints on disk, and the file that stores it.
pub struct KeyIndex {
    path: PathBuf,
    state: Mutex<State>,
}

/// The fingerprints, and the count at which to prune those that foyer has dropped.
struct State {
    fingerprints: HashSet<u64>,
    prune_at: usize,
}

fn encode<'a>(fingerprints: impl IntoIterator<Item = &'a u64>) -> Vec<u8> {
    fingerprints
        .into_iter()
        .flat_map(|fingerprint| fingerprint.to_le_bytes())
        .collect()
}

impl KeyIndex {
    pub fn open(path: PathBuf, is_stored: impl Fn(u64) -> bool) -> Self {
        let bytes = fs::read(&path).unwrap_or_default();
        let stored = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        let fingerprints = stored
            .filter(|&fingerprint| is_stored(fingerprint))
            .collect();
        Self {
            path,
            state: Mutex::new(State {
                fingerprints,
                prune_at: 0,
            }),
        }
    }

    pub fn fingerprints(&self) -> Vec<u64> {
        self.state.lock().fingerprints.iter().copied().collect()
    }

    pub fn len(&self) -> usize {
        self.state.lock().fingerprints.len()
    }

    /// Blocks on the disk, but not under the lock. Only one thread at a time may call it.
    pub fn add(&self, fingerprint: u64, is_stored: impl Fn(u64) -> bool) -> io::Result<()> {
        let mut state = self.state.lock();
        if !state.fingerprints.insert(fingerprint) {
            return Ok(());
        }
        if state.fingerprints.len() < state.prune_at {
            drop(state);
            return File::options()
                .append(true)
                .create(true)
                .open(&self.path)?
                .write_all(&fingerprint.to_le_bytes());
        }
        state
            .fingerprints
            .retain(|&fingerprint| is_stored(fingerprint));
        state.prune_at = state.fingerprints.len() / 2 * 3 + PRUNE_SLACK;
        let bytes = encode(&state.fingerprints);
        let temporary = self.path.with_extension("new");
        drop(state);
        fs::write(&temporary, bytes)?;
        fs::rename(temporary, &self.path)
    }
}
