//! The arena's addresses, and the huge pages behind them. Huge pages make both filling and sending
//! cheaper, but the kernel frees one only whole. So a freed part of a page stays counted, as waste,
//! until the page is freed or split.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use nix::libc;
use parking_lot::Mutex;

use crate::store::quota::{Charge, Quota};

pub const HUGE_PAGE: usize = 2 << 20;

/// The arena's one anonymous mapping, divided into regions of equal size.
pub struct AddressSpace {
    mapping: MmapRaw,
    pub region_size: usize,
    uses_huge_pages: bool,
    /// The offsets of regions that have been used and are empty again.
    free_regions: Mutex<Vec<usize>>,
    /// The offsets that no region has used yet.
    unused: Mutex<Range<usize>>,
    /// The bytes that are freed, in huge pages that are not.
    pub waste: Arc<Quota>,
    /// The pages with waste, oldest first.
    wasteful: Mutex<VecDeque<Weak<Page>>>,
}

/// A part of the address space. Its pages are faulted in once, from start to end, and it can be
/// reused when all of them have been freed.
pub struct Region {
    space: Arc<AddressSpace>,
    pub start: usize,
}

/// The addresses of one huge page. Its memory goes back to the kernel when it is dropped.
pub struct Page {
    region: Arc<Region>,
    start: usize,
    /// Its freed parts; `None` once it has been split into small pages, which are freed at once.
    freed: Mutex<Option<Vec<Range<usize>>>>,
    waste: Charge,
    /// How many sockets may be holding a part of it, which keeps all of it in memory.
    pub loans: AtomicUsize,
    /// It is to be split, so it must not be lent again until then.
    pub awaits_split: AtomicBool,
}

impl AddressSpace {
    /// Reserves addresses, which cost no memory until they are used.
    pub fn new(regions: usize, region_size: usize, uses_huge_pages: bool) -> io::Result<Arc<Self>> {
        let size = regions * region_size;
        let mut options = MmapOptions::new();
        let mapping = MmapRaw::from(options.len(size + HUGE_PAGE).no_reserve_swap().map_anon()?);
        let _ = mapping.advise(Advice::NoHugePage);
        let _ = mapping.advise(Advice::DontDump);
        // Advice on a range splits the mapping. The kernel can merge the parts again only if the
        // mapping was written before the split.
        let _ = mapping.advise_range(Advice::PopulateWrite, 0, 1);
        // The offset of the first huge-page boundary.
        let first = mapping.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        Ok(Arc::new(Self {
            mapping,
            region_size,
            uses_huge_pages,
            free_regions: Mutex::default(),
            unused: Mutex::new(first..first + size),
            waste: Quota::new(u64::MAX),
            wasteful: Mutex::default(),
        }))
    }

    pub fn address(&self, offset: usize) -> *mut u8 {
        self.mapping.as_mut_ptr().wrapping_add(offset)
    }

    /// Where `bytes` begin, if they lie in the mapping.
    pub fn offset_of(&self, bytes: &[u8]) -> Option<usize> {
        let offset = bytes.as_ptr().addr().wrapping_sub(self.address(0).addr());
        (offset < self.mapping.len()).then_some(offset)
    }

    /// A number that all offsets in one region share.
    pub fn region_number(&self, offset: usize) -> usize {
        offset.saturating_sub(self.address(0).addr().wrapping_neg() % HUGE_PAGE) / self.region_size
    }

    /// `None` if every region is in use.
    pub fn new_region(self: &Arc<Self>) -> Option<Arc<Region>> {
        let reused = self.free_regions.lock().pop();
        let start = reused.or_else(|| {
            let mut unused = self.unused.lock();
            let start = unused.clone().next()?;
            unused.start += self.region_size;
            Some(start)
        })?;
        let space = self.clone();
        Some(Arc::new(Region { space, start }))
    }

    /// Splits the oldest page with waste that no socket holds, and frees its waste. Returns false
    /// if it found none in a short search.
    pub fn reclaim_waste(&self) -> bool {
        const MAX_HELD_PAGES: usize = 16;
        let mut held = 0;
        while held < MAX_HELD_PAGES {
            let Some(oldest) = self.wasteful.lock().pop_front() else {
                return false;
            };
            let Some(page) = oldest.upgrade() else {
                continue;
            };
            if page.loans.load(Relaxed) == 0 {
                page.split();
                return true;
            }
            page.awaits_split.store(true, Relaxed);
            self.wasteful.lock().push_back(oldest);
            held += 1;
        }
        false
    }

    fn add_wasteful(&self, page: &Arc<Page>) {
        let mut wasteful = self.wasteful.lock();
        // Most pages are freed whole soon after, and leave a dead entry.
        if wasteful.len() == wasteful.capacity() {
            wasteful.retain(|page| page.strong_count() > 0);
            let live = wasteful.len();
            wasteful.reserve(live);
        }
        wasteful.push_back(Arc::downgrade(page));
    }

    /// Returns the pages of `range` to the kernel.
    ///
    /// # Safety
    ///
    /// Nothing may borrow the bytes of `range`.
    unsafe fn release(&self, range: &Range<usize>) {
        let advice = UncheckedAdvice::DontNeed;
        // SAFETY: the caller guarantees that nothing borrows these bytes.
        let _ = unsafe {
            self.mapping
                .unchecked_advise_range(advice, range.start, range.len())
        };
    }
}

impl Region {
    /// Faults in the huge page at `start`. The advice is withdrawn afterwards, or the kernel would
    /// fill the holes of a page that was split. If any step fails, small pages are used.
    pub fn new_page(self: &Arc<Self>, start: usize) -> Arc<Page> {
        let advise = |advice| self.space.mapping.advise_range(advice, start, HUGE_PAGE);
        let is_huge = self.space.uses_huge_pages && advise(Advice::HugePage).is_ok();
        if is_huge {
            let _ = advise(Advice::PopulateWrite);
            let _ = advise(Advice::NoHugePage);
        }
        Arc::new(Page {
            region: self.clone(),
            start,
            freed: Mutex::new(is_huge.then(Vec::new)),
            waste: self.space.waste.empty_charge(),
            loans: AtomicUsize::new(0),
            awaits_split: AtomicBool::new(false),
        })
    }
}

impl Drop for Region {
    /// A region whose pages cannot be returned to the kernel is never reused, since a slow viewer
    /// would get another object's bytes.
    fn drop(&mut self) {
        let space = &self.space;
        let address = space.address(self.start).cast();
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // Mapped anew, since page tables that were left behind would rule out huge pages.
        // SAFETY: the addresses are the arena's own, and no slot is left in them, since each slot
        // keeps its region alive.
        if unsafe { libc::mmap(address, space.region_size, access, flags, -1, 0) } == address {
            for advice in [Advice::NoHugePage, Advice::DontDump] {
                let _ = space
                    .mapping
                    .advise_range(advice, self.start, space.region_size);
            }
            space.free_regions.lock().push(self.start);
        }
    }
}

impl Page {
    pub fn range(&self) -> Range<usize> {
        self.start..self.start + HUGE_PAGE
    }

    /// Frees the part of `range` that lies in this page.
    ///
    /// # Safety
    ///
    /// Nothing may borrow the bytes of `range`, now or later.
    pub unsafe fn free(self: &Arc<Self>, range: &Range<usize>) {
        let part = range.start.max(self.start)..range.end.min(self.range().end);
        if part.is_empty() {
            return;
        }
        let space = &self.region.space;
        match &mut *self.freed.lock() {
            Some(freed) => {
                if freed.is_empty() {
                    space.add_wasteful(self);
                }
                self.waste.add(part.len() as u64);
                freed.push(part);
            }
            // SAFETY: the caller guarantees that nothing borrows these bytes.
            None => unsafe { space.release(&part) },
        }
    }

    fn split(&self) {
        let space = &self.region.space;
        let mut freed = self.freed.lock();
        let parts = freed.take().unwrap_or_default();
        if let Some(part) = parts.first() {
            // SAFETY: this advice changes no bytes. Given for a part of a huge page, it splits it.
            unsafe {
                libc::madvise(
                    space.address(part.start).cast(),
                    part.len(),
                    libc::MADV_COLD,
                )
            };
        }
        for part in &parts {
            // SAFETY: `free` was promised that nothing borrows these bytes.
            unsafe { space.release(part) };
        }
        self.waste.set(0);
        self.awaits_split.store(false, Relaxed);
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        // SAFETY: each slot keeps its pages alive, so none is left in this one.
        unsafe { self.region.space.release(&self.range()) };
    }
}
