//! One slice of an object. It is awaited, then filling, then whole or lost; readers follow it byte
//! by byte, each at its own pace.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::fill_range::FillId;
use crate::eviction::EntryId;
use crate::telemetry::Source;

/// The most that a reader copies at once from a slice that is still filling on the heap.
const MAX_COPY: usize = 64 << 10;

/// Why a slice will never be whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FillError {
    /// Another fill may supply it.
    #[error("the fill stopped")]
    Abandoned,
    #[error("the origin failed")]
    Failed,
    #[error("the origin fell silent")]
    TimedOut,
    #[error("the object changed at the origin")]
    Replaced,
    #[error("it has no validator, and its reply ended before the first byte")]
    Unproven,
    #[error("the object was purged")]
    Purged,
    #[error("the origin refused the viewer who was fetching it")]
    Refused,
}

/// Tells viewers apart well enough to count references.
#[derive(Clone, Copy)]
pub struct Viewer(u32);

impl From<IpAddr> for Viewer {
    fn from(address: IpAddr) -> Self {
        Self(foldhash::fast::FixedState::default().hash_one(address) as u32)
    }
}

pub(super) enum Progress {
    Heap(Vec<u8>),
    Mapped(Bytes),
    /// All the bytes are here, and the slice is about to be whole.
    Full(Vec<u8>),
    Lost(FillError),
}

pub struct Slice {
    pub(super) run: FillId,
    whole: OnceLock<(Bytes, EntryId)>,
    source: OnceLock<Source>,
    progress: Mutex<Progress>,
    changed: Notify,
    /// The last reader in the high half, and one more than its offset in the low; zero if none.
    last_read: AtomicU64,
}

impl Slice {
    pub(super) fn awaited(run: FillId) -> Self {
        let (whole, source, changed, last_read) = Default::default();
        Self {
            run,
            whole,
            source,
            progress: Mutex::new(Progress::Heap(Vec::new())),
            changed,
            last_read,
        }
    }

    pub fn whole(&self) -> Option<&Bytes> {
        self.whole.get().map(|(bytes, _)| bytes)
    }

    pub(super) fn id(&self) -> Option<EntryId> {
        self.whole.get().map(|&(_, id)| id)
    }

    /// Where its first bytes came from, once there are some.
    pub fn source(&self) -> Option<Source> {
        self.source.get().copied()
    }

    /// Waits for bytes at `offset` and returns all there are. They are empty if the slice ended before.
    pub async fn read(&self, offset: usize) -> Result<Bytes, FillError> {
        loop {
            let changed = self.changed.notified();
            if let Some(read) = self.try_read(offset) {
                return read;
            }
            changed.await;
        }
    }

    fn try_read(&self, offset: usize) -> Option<Result<Bytes, FillError>> {
        // Locked first: `complete` takes the progress away only under this lock.
        let progress = self.whole().is_none().then(|| self.progress.lock());
        if let Some(whole) = self.whole() {
            return Some(Ok(whole.slice(offset.min(whole.len())..)));
        }
        match &*progress? {
            Progress::Heap(bytes) if bytes.len() > offset => Some(Ok(Bytes::copy_from_slice(
                &bytes[offset..bytes.len().min(offset + MAX_COPY)],
            ))),
            Progress::Mapped(bytes) if bytes.len() > offset => Some(Ok(bytes.slice(offset..))),
            Progress::Lost(loss) => Some(Err(*loss)),
            _ => None,
        }
    }

    /// Notes a read from `offset`, and tells whether it is a new reference. The first read is not,
    /// since the insertion stood for it, and nor is one viewer's next read further into the slice.
    pub(super) fn note_read(&self, Viewer(viewer): Viewer, offset: usize) -> bool {
        let mark = u64::from(viewer) << 32 | (offset as u64 + 1);
        let last = self.last_read.load(Relaxed);
        if last != mark {
            self.last_read.store(mark, Relaxed);
        }
        last != 0 && !(last >> 32 == mark >> 32 && last < mark)
    }

    pub(super) fn begin(&self, source: Source) {
        self.source.get_or_init(|| source);
    }

    pub(super) fn advance<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        let outcome = change(&mut self.progress.lock());
        self.changed.notify_waiters();
        outcome
    }

    /// Makes the slice whole, with the bytes that `seal` makes of its progress.
    pub(super) fn complete(&self, id: EntryId, seal: impl FnOnce(Progress) -> Bytes) {
        self.advance(|progress| {
            self.whole.get_or_init(|| {
                (
                    seal(std::mem::replace(progress, Progress::Heap(Vec::new()))),
                    id,
                )
            });
        });
    }

    pub(super) fn lose(&self, loss: FillError) {
        self.advance(|progress| *progress = Progress::Lost(loss));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_viewers_successive_reads_are_one_reference() {
        let slice = Slice::awaited(FillId::default());
        let reads = [
            (1, 0),
            (1, 100),
            (1, 200),
            (2, 300),
            (2, 400),
            (2, 0),
            (2, 0),
        ];
        let counted = reads.map(|(viewer, offset)| slice.note_read(Viewer(viewer), offset));
        assert_eq!(counted, [false, false, false, true, false, true, true]);
    }
}
