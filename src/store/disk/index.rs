//! The index of one disk's block files, and the order in which they are evicted. It is all in
//! memory, so a slow disk never looks empty. It does no I/O.

use std::sync::Arc;
use std::time::Duration;

use super::layout::{Layout, Place};
use super::open_file::OpenFile;
use super::recent::Recent;
use crate::eviction::{EntryId, HasId, IdTable, Policy, PolicyKind, Provenance, Queues, Standing};
use crate::store::location::{Location, block_id, copy_tag, fingerprint_of};
use crate::store::slice::Viewer;

/// The memory for one file, here and in the policy.
pub const ENTRY_COST: u64 = 100;
/// The clock that dates references ticks this often while they add up to the disk's capacity.
const TICKS_IN_CAPACITY: u64 = 256;
/// [`Entry::variant`] of a block that has no head.
pub const NO_HEAD: u8 = u8::MAX;

/// One file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry {
    pub id: EntryId,
    /// Of the copy that the file belongs to.
    pub tag: u16,
    /// A bit for each slice that it has.
    pub present: u16,
    /// When it was last referenced. It wraps.
    pub used_at: u16,
    /// The number of the variant whose head it has.
    pub variant: u8,
    /// The scan in progress, if there is one, has found its file.
    pub is_confirmed: bool,
}

impl HasId for Entry {
    fn id(&self) -> EntryId {
        self.id
    }
}

impl Entry {
    /// The fingerprint of its object's key, if it has the head.
    pub fn fingerprint(&self) -> Option<u64> {
        (self.variant != NO_HEAD).then(|| fingerprint_of(self.id, self.variant))
    }
}

/// The files on one disk.
pub struct BlockIndex {
    pub entries: IdTable<Entry>,
    policy: Box<dyn Policy>,
    policy_kind: PolicyKind,
    layout: Layout,
    recent: Recent,
    /// Least recently used first.
    open_files: Queues<Arc<OpenFile>>,
    max_open_files: usize,
    /// The weight of all references and writes so far.
    pub clock: u64,
    tick: u64,
}

impl BlockIndex {
    pub fn new(
        policy: PolicyKind,
        capacity: u64,
        layout: Layout,
        memory: u64,
        max_open_files: usize,
    ) -> Self {
        Self {
            entries: IdTable::default(),
            // Nothing on disk expires: lifetimes of seconds are meant for memory.
            policy: policy.build(capacity, Duration::MAX),
            policy_kind: policy,
            layout,
            recent: Recent::new(memory / layout.slice_size as u64),
            open_files: Queues::default(),
            max_open_files,
            clock: 0,
            tick: (capacity / TICKS_IN_CAPACITY).max(1),
        }
    }

    pub fn now(&self) -> u16 {
        (self.clock / self.tick) as u16
    }

    pub fn used_bytes(&self) -> u64 {
        self.policy.weight()
    }

    pub fn standing(&self, id: EntryId) -> Option<Standing> {
        self.policy.standing(id)
    }

    pub fn open_file_count(&self) -> usize {
        self.open_files.len()
    }

    /// The entry of one of an object's blocks, unless it is of another copy.
    pub fn block(&self, location: &Location, block: u64) -> Option<&Entry> {
        let entry = self.entries.get(block_id(location.head_id(), block))?;
        (entry.tag == copy_tag(location.copy)).then_some(entry)
    }

    pub fn has_slice(&self, location: &Location, place: Place) -> bool {
        self.block(location, place.block)
            .is_some_and(|entry| entry.present & 1 << place.position != 0)
    }

    /// Prepares for `count` calls of [`Self::restore`].
    pub fn reserve(&mut self, count: usize) {
        self.entries.reserve(count);
        self.policy.reserve(count);
    }

    /// Adds an entry from a snapshot, as the most recently used of its standing.
    pub fn restore(&mut self, entry: Entry, standing: Standing) {
        if self.entries.get(entry.id).is_none() {
            self.entries.insert(entry);
            self.policy.restore(entry.id, standing);
        }
    }

    /// Adds a file, or updates one that has grown.
    pub fn put(&mut self, mut entry: Entry, weight: u64) {
        let id = entry.id;
        let standing = self.policy.standing(id);
        self.clock += weight.saturating_sub(standing.map_or(0, |standing| standing.weight));
        entry.used_at = self.now();
        match (self.entries.get_mut(id), standing) {
            (Some(known), Some(standing)) if standing.weight == weight => {
                *known = Entry {
                    used_at: known.used_at,
                    ..entry
                }
            }
            (Some(known), Some(standing)) => {
                *known = entry;
                self.policy.remove(id);
                self.policy.restore(id, Standing { weight, ..standing });
            }
            _ => {
                self.entries.insert(entry);
                self.policy.insert(id, weight, Provenance::default());
            }
        }
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, id: EntryId) -> bool {
        self.policy.remove(id);
        self.open_files.remove(id);
        self.entries.remove(id).is_some()
    }

    /// Removes the next victim, whose file the caller must delete.
    pub fn evict(&mut self) -> Option<EntryId> {
        let id = self.policy.evict()?;
        self.remove(id);
        Some(id)
    }

    /// Records a reference to a block. Its head is referenced after it, since no block is of use
    /// without the head.
    pub fn touch(&mut self, location: &Location, block: u64) {
        self.touch_entry(block_id(location.head_id(), block));
        if block > 0 {
            self.touch_entry(location.head_id());
        }
    }

    fn touch_entry(&mut self, id: EntryId) {
        let Some(position) = self.entries.position(id) else {
            return;
        };
        self.policy.touch(id);
        let slices = u64::from(self.entries[position].present.count_ones());
        self.clock += (slices * self.layout.slice_size as u64).min(4 * self.tick);
        if self.policy_kind != PolicyKind::Fifo {
            self.entries[position].used_at = self.now();
        }
    }

    /// Records a read at `offset` in an object. A viewer's way through a block is one reference.
    /// Tells whether the slice is read so often that it belongs in memory.
    pub fn note_read(
        &mut self,
        location: &Location,
        place: Place,
        viewer: Viewer,
        offset: u64,
    ) -> bool {
        let id = block_id(location.head_id(), place.block);
        let slice_size = self.layout.slice_size as u64;
        match self.recent.read_block(id, viewer, offset) {
            Some(last) if last / slice_size == offset / slice_size => return false,
            Some(_) => {}
            None => self.touch(location, place.block),
        }
        self.recent.read_slice(id, place.position)
    }

    /// Whether a slice of the block `id` should be written. On a full disk, the policy decides
    /// about a block that is not there yet, if the reference `counts`; see [`crate::eviction::Worth`].
    pub fn admits(
        &mut self,
        id: EntryId,
        position: usize,
        weight: u64,
        is_full: bool,
        counts: bool,
    ) -> bool {
        self.entries.get(id).is_some()
            || self.recent.offer(id, position, || {
                !is_full || (counts && self.policy.admit(id, weight))
            })
    }

    pub fn open_file(&mut self, id: EntryId) -> Option<Arc<OpenFile>> {
        let handle = self.open_files.find(id)?;
        self.open_files.requeue(handle, 0);
        Some(self.open_files[handle].state.clone())
    }

    pub fn close_file(&mut self, id: EntryId) {
        self.open_files.remove(id);
    }

    pub fn keep_open(&mut self, file: Arc<OpenFile>) {
        let id = file.header.id;
        self.open_files.remove(id);
        if self.entries.get(id).is_some() {
            self.open_files.push(0, id, 1, file);
        }
        if self.open_files.len() > self.max_open_files {
            self.open_files.pop_oldest(0);
        }
    }
}
