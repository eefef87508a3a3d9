//! The fingerprints of the keys on disk, which the engine cannot list. They let a restarted node
//! tell its peers what it holds. The file is only a hint: eight little-endian bytes an entry, each
//! checked against the engine when it is read.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use foldhash::HashSet;
use parking_lot::Mutex;

use super::engine::{Engine, Name};

/// It is pruned whenever it has grown by half, and by this many.
const SLACK: usize = 4096;

pub struct Catalogue {
    path: PathBuf,
    listed: Mutex<Listed>,
}

struct Listed {
    fingerprints: HashSet<u64>,
    prune_at: usize,
}

fn encode<'a>(fingerprints: impl IntoIterator<Item = &'a u64>) -> Vec<u8> {
    fingerprints
        .into_iter()
        .flat_map(|fingerprint| fingerprint.to_le_bytes())
        .collect()
}

impl Catalogue {
    pub fn open(path: PathBuf, engine: &Engine) -> Self {
        let bytes = fs::read(&path).unwrap_or_default();
        let stored = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes);
        let fingerprints = stored
            .filter(|&fingerprint| engine.may_contain(Name::heads(fingerprint)))
            .collect();
        Self {
            path,
            listed: Mutex::new(Listed {
                fingerprints,
                prune_at: 0,
            }),
        }
    }

    pub fn fingerprints(&self) -> Vec<u64> {
        self.listed.lock().fingerprints.iter().copied().collect()
    }

    pub fn len(&self) -> usize {
        self.listed.lock().fingerprints.len()
    }

    /// Blocks on the disk, but not under the lock. Only the disk's writer calls it.
    pub fn add(&self, mut written: Vec<u64>, engine: &Engine) -> io::Result<()> {
        let mut listed = self.listed.lock();
        written.retain(|&fingerprint| listed.fingerprints.insert(fingerprint));
        if listed.fingerprints.len() < listed.prune_at {
            drop(listed);
            return File::options()
                .append(true)
                .create(true)
                .open(&self.path)?
                .write_all(&encode(&written));
        }
        listed
            .fingerprints
            .retain(|&fingerprint| engine.may_contain(Name::heads(fingerprint)));
        listed.prune_at = listed.fingerprints.len() / 2 * 3 + SLACK;
        let (bytes, draft) = (
            encode(&listed.fingerprints),
            self.path.with_extension("new"),
        );
        drop(listed);
        fs::write(&draft, bytes)?;
        fs::rename(draft, &self.path)
    }
}
