//! Allocates slots: a spare one if there is one, or else the next addresses of a region.

use std::io;
use std::sync::Arc;

use nix::unistd::{SysconfVar, sysconf};
use parking_lot::Mutex;

use super::pages::{AddressSpace, HUGE_PAGE, Page, Region};
use super::slot::{Extent, SlotWriter, Slots};
use crate::store::quota::Charge;

pub(super) const MIN_REGION_SIZE: usize = 8 << 20;
/// The most address space to reserve.
const MAX_SIZE: u64 = 8 << 40;
const MAX_SPARE_BYTES: u64 = 64 << 20;
/// In less, a few huge pages that sockets hold would take much of the cache.
const MIN_MEMORY_FOR_HUGE_PAGES: u64 = 32 << 20;

/// The position of the bump allocator.
struct AllocCursor {
    region: Arc<Region>,
    /// The offset of the next slot.
    next: usize,
    /// The page in which the last slot ended, if it has space left.
    page: Option<Arc<Page>>,
}

/// An allocator of page-aligned slots, laid end to end on huge pages.
pub struct Arena {
    pub(super) slots: Arc<Slots>,
    cursor: Mutex<Option<AllocCursor>>,
    page_size: usize,
    /// With more waste than this, nothing is lent, so that stalled sockets can hold no more pages.
    pub(super) max_lending_waste: u64,
}

impl Arena {
    /// Reserves addresses for `slots` slots of up to `slot_size` bytes, even if each is the only
    /// one left in its region. `memory` is the limit that the arena's owner keeps to.
    pub fn new(slot_size: u64, slots: u64, memory: u64) -> io::Result<Arc<Self>> {
        let region_size = (4 * slot_size as usize)
            .next_multiple_of(HUGE_PAGE)
            .max(MIN_REGION_SIZE);
        let regions = slots.min(MAX_SIZE / region_size as u64) as usize;
        let space = AddressSpace::new(regions, region_size, memory >= MIN_MEMORY_FOR_HUGE_PAGES)?;
        Ok(Arc::new(Self {
            slots: Slots::new(space, MAX_SPARE_BYTES.min(memory)),
            cursor: Mutex::new(None),
            page_size: sysconf(SysconfVar::PAGE_SIZE)?.ok_or(io::ErrorKind::Unsupported)? as usize,
            max_lending_waste: memory / 4,
        }))
    }

    /// A slot for `length` bytes on pages that are in memory already, if one is spare. `charge`
    /// makes the slot's charge, to which its size is added.
    pub fn reuse(&self, length: usize, charge: impl FnOnce() -> Charge) -> Option<SlotWriter> {
        let extent = self
            .slots
            .take_spare(length.next_multiple_of(self.page_size))?;
        Some(self.slots.open(extent, length, charge()))
    }

    /// A slot for `length` bytes on new pages, if there are addresses left.
    pub fn allocate(&self, length: usize, charge: Charge) -> Option<SlotWriter> {
        let space = &self.slots.space;
        let size = length.next_multiple_of(self.page_size);
        if size > space.region_size {
            return None;
        }
        let mut cursor = self.cursor.lock();
        let is_full =
            |cursor: &mut AllocCursor| cursor.next + size > cursor.region.start + space.region_size;
        if let Some(AllocCursor {
            next,
            page: Some(page),
            ..
        }) = cursor.take_if(is_full)
        {
            drop(Extent {
                range: next..page.range().end,
                pages: vec![page],
            });
        }
        if cursor.is_none() {
            let region = space.new_region()?;
            let next = region.start;
            *cursor = Some(AllocCursor {
                region,
                next,
                page: None,
            });
        }
        let AllocCursor { region, next, page } = cursor.as_mut()?;
        let range = *next..*next + size;
        let mut pages = Vec::from_iter(page.take());
        let mut backed_until = pages.first().map_or(range.start, |page| page.range().end);
        while backed_until < range.end {
            pages.push(region.new_page(backed_until));
            backed_until += HUGE_PAGE;
        }
        *next = range.end;
        if range.end < backed_until {
            *page = pages.last().cloned();
        }
        Some(self.slots.open(Extent { range, pages }, length, charge))
    }

    /// The bytes of the slots that are kept for reuse.
    pub fn spare_bytes(&self) -> u64 {
        self.slots.spare_bytes.used()
    }

    /// The bytes that are freed, in huge pages that other slots or sockets keep in memory.
    pub fn wasted_bytes(&self) -> u64 {
        self.slots.space.waste.used()
    }

    /// Frees a slot that was kept for reuse. Returns false if there is none.
    pub fn free_spare(&self) -> bool {
        self.slots.free_spare()
    }

    /// Returns some waste to the kernel. Returns false if it can return none.
    pub fn reclaim_waste(&self) -> bool {
        self.slots.space.reclaim_waste()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::quota::Quota;

    #[test]
    fn freeing_and_reusing_slots_leaves_their_neighbours_intact_and_the_counts_right() {
        let arena = Arena::new(1 << 20, 64, 32 << 20).unwrap();
        let quota = Quota::new(0);
        let fill = |filler: u8| {
            let bytes = vec![filler; 70_001 * (1 + usize::from(filler) % 14)];
            let reused = arena.reuse(bytes.len(), || quota.empty_charge());
            let mut slot = reused
                .or_else(|| arena.allocate(bytes.len(), quota.empty_charge()))
                .unwrap();
            slot.append(&bytes).unwrap();
            (slot.bytes(), bytes)
        };
        let mut slots: Vec<_> = (1..150).map(fill).collect();
        slots.retain(|(_, bytes)| bytes[0] % 3 == 0);
        let spare = arena.spare_bytes();
        assert!((31 << 20..=32 << 20).contains(&spare) && arena.wasted_bytes() > 8 << 20);
        while arena.reclaim_waste() {}
        assert_eq!(arena.wasted_bytes(), 0);
        slots.extend((150..255).map(fill));
        assert!(arena.spare_bytes() < spare / 8);
        assert!(slots.iter().all(|(kept, expected)| kept == expected));
        drop(slots);
        assert_eq!(quota.used(), 0);
    }
}
