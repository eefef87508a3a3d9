//! Memory for large slices, whose pages can be spliced to a socket instead of copied.
//!
//! A socket references spliced pages until the viewer has read them, so no page is ever written
//! twice: a freed slot returns its pages to the kernel, and its addresses get new pages when they
//! are reused. Slots are laid end to end on huge pages, which make both filling and sending
//! cheaper.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use nix::libc;
use nix::unistd::{SysconfVar, sysconf};
use parking_lot::Mutex;

use super::quota::Charge;

const HUGE_PAGE: usize = 2 << 20;
pub(super) const MIN_REGION_SIZE: usize = 8 << 20;
/// The most address space to reserve. Addresses cost no memory until they are used.
const MAX_SIZE: u64 = 8 << 40;

/// The arena's one anonymous mapping, divided into regions of equal size.
struct AddressSpace {
    mapping: MmapRaw,
    /// The offsets of regions that have been used and are empty again.
    free_regions: Mutex<Vec<usize>>,
    region_size: usize,
}

/// A part of the address space. Slots are allocated from it once, from start to end, and it can be
/// reused when all of them have been freed.
struct Region {
    space: Arc<AddressSpace>,
    start: usize,
}

/// The position of the bump allocator.
struct AllocCursor {
    /// The region in use, and the offset of its next slot.
    current: Option<(Arc<Region>, usize)>,
    /// The offsets that no region has used yet.
    unused: Range<usize>,
}

/// An allocator of page-aligned slots, each for the bytes of one slice.
pub struct Arena {
    space: Arc<AddressSpace>,
    cursor: Mutex<AllocCursor>,
    page_size: usize,
}

impl Arena {
    /// Reserves addresses for `slots` slots of up to `slot_size` bytes, even if each is the only
    /// one left in its region.
    pub fn new(slot_size: u64, slots: u64) -> io::Result<Arc<Self>> {
        let region_size = (4 * slot_size as usize)
            .next_multiple_of(HUGE_PAGE)
            .max(MIN_REGION_SIZE);
        let size = usize::try_from(slots.saturating_mul(region_size as u64).min(MAX_SIZE))
            .map_err(io::Error::other)?;
        let mapping = MmapRaw::from(
            MmapOptions::new()
                .len(size + HUGE_PAGE)
                .no_reserve_swap()
                .map_anon()?,
        );
        let _ = mapping.advise(Advice::NoHugePage);
        let _ = mapping.advise(Advice::DontDump);
        // Advice on a range splits the mapping. The kernel can merge the parts again only if the
        // mapping was written before the split.
        let _ = mapping.advise_range(Advice::PopulateWrite, 0, 1);
        let page_size = sysconf(SysconfVar::PAGE_SIZE)?.ok_or(io::ErrorKind::Unsupported)? as usize;
        // The offset of the first huge-page boundary.
        let first = mapping.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        let cursor = Mutex::new(AllocCursor {
            current: None,
            unused: first..first + size / region_size * region_size,
        });
        Ok(Arc::new(Self {
            space: Arc::new(AddressSpace {
                mapping,
                free_regions: Mutex::default(),
                region_size,
            }),
            cursor,
            page_size,
        }))
    }

    /// An empty slot for `length` bytes, if there are addresses left. `charge` is held for as long
    /// as the slot's pages are.
    pub fn take(&self, length: usize, charge: Charge) -> Option<SlotWriter> {
        let size = length.next_multiple_of(self.page_size);
        let region_size = self.space.region_size;
        let mut cursor = self.cursor.lock();
        if let Some((full, next)) = cursor
            .current
            .take_if(|(region, next)| *next + size > region.start + region_size)
        {
            // SAFETY: no slot was allocated past `next`.
            let _ = unsafe { self.space.release(next..full.start + region_size) };
        }
        if cursor.current.is_none() && size <= region_size {
            let reused = self.space.free_regions.lock().pop();
            let start = match reused {
                Some(start) => start,
                None if cursor.unused.is_empty() => return None,
                None => {
                    let start = cursor.unused.start;
                    cursor.unused.start += region_size;
                    start
                }
            };
            let region = Arc::new(Region {
                space: self.space.clone(),
                start,
            });
            cursor.current = Some((region, start));
        }
        let (region, next) = cursor.current.as_mut()?;
        let slot = Slot {
            region: region.clone(),
            range: *next..*next + size,
            charge,
        };
        *next += size;
        let boundary =
            |offset: usize| region.start + (offset - region.start).next_multiple_of(HUGE_PAGE);
        self.space
            .back_with_huge_pages(boundary(slot.range.start)..boundary(slot.range.end));
        Some(SlotWriter(SlotBytes {
            slot: Arc::new(slot),
            len: 0,
        }))
    }

    /// Whether `bytes` lie in the arena, and so will never change while a socket references them.
    pub fn holds(&self, bytes: &[u8]) -> bool {
        let mapping = &self.space.mapping;
        let offset = bytes.as_ptr().addr().wrapping_sub(mapping.as_ptr().addr());
        offset < mapping.len()
    }
}

impl AddressSpace {
    /// Faults in `range` as huge pages. The advice is withdrawn afterwards, or the kernel would
    /// fill the holes that freed slots leave. If any step fails, small pages are used.
    fn back_with_huge_pages(&self, range: Range<usize>) {
        let advise = |advice| self.mapping.advise_range(advice, range.start, range.len());
        if !range.is_empty() && advise(Advice::HugePage).is_ok() {
            let _ = advise(Advice::PopulateWrite);
            let _ = advise(Advice::NoHugePage);
        }
    }

    /// Returns the pages of `range` to the kernel.
    ///
    /// # Safety
    ///
    /// Nothing may borrow the bytes of `range`.
    unsafe fn release(&self, range: Range<usize>) -> io::Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        // SAFETY: the caller guarantees that nothing borrows these bytes.
        unsafe {
            self.mapping
                .unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, range.len())
        }
    }
}

impl Drop for Region {
    /// A region whose pages cannot be returned to the kernel is never reused, since a slow viewer
    /// would get another object's bytes.
    fn drop(&mut self) {
        let AddressSpace {
            mapping,
            free_regions,
            region_size,
        } = &*self.space;
        let address = mapping.as_mut_ptr().wrapping_add(self.start).cast();
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // Mapped anew, since page tables that were left behind would rule out huge pages.
        // SAFETY: the addresses are the arena's own, and no slot is left in them, since each slot
        // keeps its region alive.
        if unsafe { libc::mmap(address, *region_size, access, flags, -1, 0) } == address {
            for advice in [Advice::NoHugePage, Advice::DontDump] {
                let _ = mapping.advise_range(advice, self.start, *region_size);
            }
            free_regions.lock().push(self.start);
        }
    }
}

/// The pages of one slice. They return to the kernel when it is dropped.
struct Slot {
    region: Arc<Region>,
    range: Range<usize>,
    charge: Charge,
}

impl Slot {
    fn start(&self) -> *mut u8 {
        self.region
            .space
            .mapping
            .as_mut_ptr()
            .wrapping_add(self.range.start)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // SAFETY: the bytes are borrowed only through a `SlotBytes`, which keeps the slot alive.
        let _ = unsafe { self.region.space.release(self.range.clone()) };
    }
}

/// The first `len` bytes of a slot.
#[derive(Clone)]
struct SlotBytes {
    slot: Arc<Slot>,
    len: usize,
}

impl AsRef<[u8]> for SlotBytes {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the bytes lie within the slot (`append` checks), which keeps the mapping alive.
        // They do not change while borrowed: the slot's one writer only appends.
        unsafe { std::slice::from_raw_parts(self.slot.start(), self.len) }
    }
}

/// The only writer of a slot. It can only append.
pub struct SlotWriter(SlotBytes);

impl SlotWriter {
    pub fn charge(&self) -> &Charge {
        &self.0.slot.charge
    }

    pub fn size(&self) -> usize {
        self.0.slot.range.len()
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let SlotBytes { slot, len } = &mut self.0;
        if bytes.len() > slot.range.len() - *len {
            return Err(io::Error::other("a slice outgrew its slot"));
        }
        // SAFETY: the bytes fit in the slot, and nobody else can reach those past `len`.
        unsafe {
            slot.start()
                .add(*len)
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        *len += bytes.len();
        Ok(())
    }

    /// All that has been appended so far.
    pub fn bytes(&self) -> Bytes {
        Bytes::from_owner(self.0.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::quota::Quota;

    #[test]
    fn freeing_a_slot_leaves_its_neighbours_intact() {
        let arena = Arena::new(1 << 20, 64).unwrap();
        let quota = Quota::new(0);
        let fill = |filler: u8| {
            let bytes = vec![filler; 70_001 * (1 + usize::from(filler) % 14)];
            let mut slot = arena.take(bytes.len(), quota.empty_charge()).unwrap();
            slot.append(&bytes).unwrap();
            (slot.bytes(), bytes)
        };
        let mut slots: Vec<_> = (1..60).map(fill).collect();
        slots.retain(|(_, bytes)| bytes[0] % 3 == 0);
        slots.extend((60..90).map(fill));
        assert!(slots.iter().all(|(kept, expected)| kept == expected));
    }
}
