//! One slice of an object. It is pending, then filling, then complete or failed. Readers get its
//! bytes as they arrive, each at its own pace.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::fill_range::FillId;
use crate::eviction::EntryId;
use crate::plan::FetchError;
use crate::telemetry::Source;

/// The memory that a slice takes beside its bytes: its struct, and its entries in the object and
/// the eviction policy.
pub const SLICE_OVERHEAD: u64 = 448;
/// The most that a reader copies at once from a slice that is still filling on the heap.
const MAX_COPY: usize = 64 << 10;

/// A hash of a viewer's address: enough to tell viewers apart when counting references.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Viewer(u32);

impl Viewer {
    /// A viewer who is taken for no other, such as the one behind a peer's fetch.
    pub fn unknown() -> Self {
        Self(rand::random())
    }
}

impl From<IpAddr> for Viewer {
    fn from(address: IpAddr) -> Self {
        Self(foldhash::fast::FixedState::default().hash_one(address) as u32)
    }
}

/// The bytes so far of a slice that is not complete.
pub(super) enum Progress {
    Heap(Vec<u8>),
    /// The published part of an arena slot.
    Arena(Bytes),
    /// All the bytes are on the heap. Readers wait for the slice to be marked complete.
    Full(Vec<u8>),
    Failed(FetchError),
}

/// A fixed-size piece of an object's body: the unit of fetching, storage and eviction.
pub struct Slice {
    /// The fill that writes it.
    pub(super) fill: FillId,
    /// Set when the slice is complete, after which reads take no lock.
    whole: OnceLock<(Bytes, EntryId)>,
    source: OnceLock<Source>,
    progress: Mutex<Progress>,
    changed: Notify,
    /// The last viewer in the high half, and one more than its offset in the low; zero if unread.
    last_read: AtomicU64,
    /// The period in which the disk last learnt of a hit on this slice.
    pub(super) reported_in: AtomicU32,
}

impl Slice {
    pub(super) fn pending(fill: FillId) -> Self {
        Self {
            fill,
            whole: OnceLock::new(),
            source: OnceLock::new(),
            progress: Mutex::new(Progress::Heap(Vec::new())),
            changed: Notify::new(),
            last_read: AtomicU64::new(0),
            reported_in: AtomicU32::new(0),
        }
    }

    /// A slice that is complete from the start.
    pub(super) fn loaded(id: EntryId, bytes: Bytes) -> Self {
        Self {
            whole: OnceLock::from((bytes, id)),
            ..Self::pending(FillId::default())
        }
    }

    /// All its bytes, if the slice is complete.
    pub fn complete_bytes(&self) -> Option<&Bytes> {
        self.whole.get().map(|(bytes, _)| bytes)
    }

    pub(super) fn id(&self) -> Option<EntryId> {
        self.whole.get().map(|&(_, id)| id)
    }

    /// Where its first bytes came from, once there are some.
    pub fn source(&self) -> Option<Source> {
        self.source.get().copied()
    }

    /// Waits for bytes at `offset` and returns those that are available. The result is empty if the
    /// slice ends at or before `offset`.
    pub async fn read(&self, offset: usize) -> Result<Bytes, FetchError> {
        loop {
            let changed = self.changed.notified();
            if let Some(read) = self.try_read(offset) {
                return read;
            }
            changed.await;
        }
    }

    fn try_read(&self, offset: usize) -> Option<Result<Bytes, FetchError>> {
        let rest_of = |whole: &Bytes| whole.slice(offset.min(whole.len())..);
        if let Some(whole) = self.complete_bytes() {
            return Some(Ok(rest_of(whole)));
        }
        let progress = self.progress.lock();
        // Checked again: `complete` may have emptied the progress, which it does under this lock.
        if let Some(whole) = self.complete_bytes() {
            return Some(Ok(rest_of(whole)));
        }
        match &*progress {
            Progress::Heap(bytes) if bytes.len() > offset => {
                let end = bytes.len().min(offset + MAX_COPY);
                Some(Ok(Bytes::copy_from_slice(&bytes[offset..end])))
            }
            Progress::Arena(bytes) if bytes.len() > offset => Some(Ok(bytes.slice(offset..))),
            Progress::Failed(error) => Some(Err(error.clone())),
            _ => None,
        }
    }

    /// Records a read from `offset`, and tells whether the eviction policy should count it as a new
    /// reference. The first read is not one, since the insertion counted for it. Nor is the same
    /// viewer's next read further into the slice.
    pub(super) fn note_read(&self, Viewer(viewer): Viewer, offset: usize) -> bool {
        let mark = u64::from(viewer) << 32 | (offset as u64 + 1);
        let last = self.last_read.load(Relaxed);
        if last != mark {
            self.last_read.store(mark, Relaxed);
        }
        let is_first = last == 0;
        let is_continuation = last >> 32 == mark >> 32 && last < mark;
        !is_first && !is_continuation
    }

    /// Only the first call has an effect.
    pub(super) fn set_source(&self, source: Source) {
        self.source.get_or_init(|| source);
    }

    /// Changes the progress and wakes the readers.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        let result = change(&mut self.progress.lock());
        self.changed.notify_waiters();
        result
    }

    /// Marks the slice complete, with the bytes that `into_bytes` makes of its progress.
    pub(super) fn complete(&self, id: EntryId, into_bytes: impl FnOnce(Progress) -> Bytes) {
        self.update(|progress| {
            self.whole.get_or_init(|| {
                let progress = std::mem::replace(progress, Progress::Heap(Vec::new()));
                (into_bytes(progress), id)
            });
        });
    }

    pub(super) fn fail(&self, error: FetchError) {
        self.update(|progress| *progress = Progress::Failed(error));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_viewers_successive_reads_are_one_reference() {
        let slice = Slice::pending(FillId::default());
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
