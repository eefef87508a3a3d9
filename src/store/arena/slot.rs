//! A slot: the page-aligned memory of one slice, or of one read from disk.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::pages::{AddressSpace, Page};
use crate::store::quota::{Charge, Quota};

const SHARDS: usize = 64;
/// A spare extent may be larger than what is wanted by its size divided by this.
const SLACK_DIVISOR: usize = 8;

/// A range of the address space, with the pages that it lies in. Dropping it frees the range.
pub struct Extent {
    pub range: Range<usize>,
    pub pages: Vec<Arc<Page>>,
}

impl Drop for Extent {
    fn drop(&mut self) {
        for page in &self.pages {
            // SAFETY: the bytes are borrowed only through a slot, which keeps its extent.
            unsafe { page.free(&self.range) };
        }
    }
}

/// The slots in use, and the extents that can be used again.
pub struct Slots {
    pub space: Arc<AddressSpace>,
    /// By offset, in shards by region, so that a socket can find the slot of a buffer.
    in_use: [RwLock<BTreeMap<usize, Weak<Slot>>>; SHARDS],
    /// The extents of freed slots that were never lent, by size and offset.
    spares: Mutex<BTreeMap<(usize, usize), (Extent, Charge)>>,
    pub spare_bytes: Arc<Quota>,
}

/// An extent that is in use.
pub struct Slot {
    slots: Arc<Slots>,
    pub extent: Extent,
    /// The bytes that were asked for, which may be fewer than the extent has.
    pub length: usize,
    _charge: Charge,
    /// How many of its bytes have been copied to sockets.
    pub copied: AtomicUsize,
    pub is_lent: AtomicBool,
}

impl Slots {
    pub fn new(space: Arc<AddressSpace>, max_spare_bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            space,
            in_use: std::array::from_fn(|_| RwLock::default()),
            spares: Mutex::default(),
            spare_bytes: Quota::new(max_spare_bytes),
        })
    }

    fn shard(&self, offset: usize) -> &RwLock<BTreeMap<usize, Weak<Slot>>> {
        &self.in_use[self.space.region_number(offset) % SHARDS]
    }

    /// Makes an empty slot of `extent`, and adds its size to `charge`, which lasts as long as it.
    pub fn open(self: &Arc<Self>, extent: Extent, length: usize, charge: Charge) -> SlotWriter {
        let start = extent.range.start;
        charge.add(extent.range.len() as u64);
        let slot = Arc::new(Slot {
            slots: self.clone(),
            extent,
            length,
            _charge: charge,
            copied: AtomicUsize::new(0),
            is_lent: AtomicBool::new(false),
        });
        self.shard(start)
            .write()
            .insert(start, Arc::downgrade(&slot));
        SlotWriter(SlotBytes { slot, len: 0 })
    }

    /// The slot that `bytes` lie in, if any, and their offset in the address space.
    pub fn find(&self, bytes: &[u8]) -> Option<(Arc<Slot>, usize)> {
        let offset = self.space.offset_of(bytes)?;
        let shard = self.shard(offset).read();
        let (_, slot) = shard.range(..=offset).next_back()?;
        Some((slot.upgrade()?, offset))
    }

    /// A spare extent of `size` bytes, or a little more.
    pub fn take_spare(&self, size: usize) -> Option<Extent> {
        let mut spares = self.spares.lock();
        let fitting = (size, 0)..(size + size / SLACK_DIVISOR + 1, 0);
        let (&key, _) = spares.range(fitting).next()?;
        spares.remove(&key).map(|(extent, _)| extent)
    }

    /// Frees a spare extent. Returns false if there is none.
    pub fn free_spare(&self) -> bool {
        let spare = self.spares.lock().pop_first();
        spare.is_some()
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let Self { slots, extent, .. } = self;
        let key = (extent.range.len(), extent.range.start);
        slots
            .shard(extent.range.start)
            .write()
            .remove(&extent.range.start);
        if !*self.is_lent.get_mut()
            && let Some(charge) = slots.spare_bytes.try_charge(extent.range.len() as u64)
        {
            let spare = Extent {
                range: extent.range.clone(),
                pages: std::mem::take(&mut extent.pages),
            };
            slots.spares.lock().insert(key, (spare, charge));
        }
    }
}

/// The first `len` bytes of a slot.
#[derive(Clone)]
struct SlotBytes {
    slot: Arc<Slot>,
    len: usize,
}

impl SlotBytes {
    fn start(&self) -> *mut u8 {
        self.slot.slots.space.address(self.slot.extent.range.start)
    }
}

impl AsRef<[u8]> for SlotBytes {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the bytes lie within the slot (`advance` checks), which keeps the mapping alive.
        // They do not change while borrowed: the slot's one writer only appends.
        unsafe { std::slice::from_raw_parts(self.start(), self.len) }
    }
}

/// The only writer of a slot. It can only append.
pub struct SlotWriter(SlotBytes);

impl SlotWriter {
    fn free_space(&self) -> usize {
        self.0.slot.extent.range.len() - self.0.len
    }

    /// The part that is not yet written. It may hold the bytes of an earlier slot.
    pub fn unwritten(&mut self) -> &mut [u8] {
        // SAFETY: the bytes lie within the slot, anonymous memory is always initialised, and nobody
        // else can reach those past `len`.
        unsafe { std::slice::from_raw_parts_mut(self.0.start().add(self.0.len), self.free_space()) }
    }

    /// Appends the first `count` bytes of [`Self::unwritten`].
    pub fn advance(&mut self, count: usize) {
        self.0.len += count.min(self.free_space());
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some(space) = self.unwritten().get_mut(..bytes.len()) else {
            return Err(io::Error::other("a slice outgrew its slot"));
        };
        space.copy_from_slice(bytes);
        self.advance(bytes.len());
        Ok(())
    }

    /// All that has been appended so far.
    pub fn bytes(&self) -> Bytes {
        Bytes::from_owner(self.0.clone())
    }
}
