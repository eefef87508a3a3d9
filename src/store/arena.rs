//! Memory for large slices, whose pages a socket can be given in place of a copy. This module
//! and the splice pipe hold all the `unsafe` code outside tests.
//!
//! A socket holds the pages that it was given until the viewer has read them, so no page is ever
//! written twice: a slot that is freed gives its pages back to the kernel, and its addresses get new
//! ones. Slots are laid end to end on huge pages, which make both filling and sending cheaper.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use memmap2::{Advice, MmapOptions, MmapRaw, UncheckedAdvice};
use nix::libc;
use nix::unistd::{SysconfVar, sysconf};
use parking_lot::Mutex;

use super::budget::Charge;

const HUGE_PAGE: usize = 2 << 20;
const LEAST_REGION: usize = 8 << 20;
/// Addresses cost nothing until they are used.
const MAX_SIZE: u64 = 8 << 40;

struct Space {
    mapping: MmapRaw,
    /// The offsets of regions that have been used and are empty again.
    returned: Mutex<Vec<usize>>,
    region_size: usize,
}

/// Addresses that are dealt out once from start to end, and come back when all their slots have gone.
struct Region {
    space: Arc<Space>,
    start: usize,
}

struct AllocCursor {
    /// The region in use, and the offset of its next slot.
    current: Option<(Arc<Region>, usize)>,
    untouched: Range<usize>,
}

pub struct Arena {
    space: Arc<Space>,
    dealing: Mutex<AllocCursor>,
    page: usize,
}

impl Arena {
    /// It has addresses for `slots` slots of up to `slot_size`, even if each is the last in its region.
    pub fn new(slot_size: u64, slots: u64) -> io::Result<Arc<Self>> {
        let region_size = (4 * slot_size as usize)
            .next_multiple_of(HUGE_PAGE)
            .max(LEAST_REGION);
        let size = usize::try_from(slots.saturating_mul(region_size as u64).min(MAX_SIZE))
            .map_err(io::Error::other)?;
        let mapping = MmapRaw::from(
            MmapOptions::new()
                .len(size + HUGE_PAGE)
                .no_reserve_swap()
                .map_anon()?,
        );
        let _ = (
            mapping.advise(Advice::NoHugePage),
            mapping.advise(Advice::DontDump),
        );
        // Parts of a mapping that was never written cannot be joined again once advice has split them.
        let _ = mapping.advise_range(Advice::PopulateWrite, 0, 1);
        let page = sysconf(SysconfVar::PAGE_SIZE)?.ok_or(io::ErrorKind::Unsupported)? as usize;
        let first = mapping.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        let dealing = Mutex::new(AllocCursor {
            current: None,
            untouched: first..first + size / region_size * region_size,
        });
        Ok(Arc::new(Self {
            space: Arc::new(Space {
                mapping,
                returned: Mutex::default(),
                region_size,
            }),
            dealing,
            page,
        }))
    }

    /// An empty slot for `length` bytes, if there are addresses left. `charge` lasts as long as its pages.
    pub fn take(&self, length: usize, charge: Charge) -> Option<SlotWriter> {
        let (size, region_size) = (length.next_multiple_of(self.page), self.space.region_size);
        let mut dealing = self.dealing.lock();
        if let Some((full, next)) = dealing
            .current
            .take_if(|(region, next)| *next + size > region.start + region_size)
        {
            // SAFETY: no slot was dealt past `next`.
            let _ = unsafe { self.space.release(next..full.start + region_size) };
        }
        if dealing.current.is_none() && size <= region_size {
            let returned = self.space.returned.lock().pop();
            let start = returned.or_else(|| {
                dealing
                    .untouched
                    .clone()
                    .next()
                    .inspect(|_| dealing.untouched.start += region_size)
            })?;
            dealing.current = Some((
                Arc::new(Region {
                    space: self.space.clone(),
                    start,
                }),
                start,
            ));
        }
        let (region, next) = dealing.current.as_mut()?;
        let slot = Slot {
            region: region.clone(),
            place: *next..*next + size,
            charge,
        };
        *next += size;
        let boundary =
            |offset: usize| region.start + (offset - region.start).next_multiple_of(HUGE_PAGE);
        self.space
            .back_with_huge_pages(boundary(slot.place.start)..boundary(slot.place.end));
        Some(SlotWriter(Written {
            slot: Arc::new(slot),
            len: 0,
        }))
    }

    /// Whether `bytes` lie in a slot, and so will never change under a socket.
    pub fn holds(&self, bytes: &[u8]) -> bool {
        bytes
            .as_ptr()
            .addr()
            .wrapping_sub(self.space.mapping.as_ptr().addr())
            < self.space.mapping.len()
    }
}

impl Space {
    /// The advice is withdrawn afterwards, or the kernel would fill the holes that freed slots leave.
    /// Where any of this fails, small pages do.
    fn back_with_huge_pages(&self, place: Range<usize>) {
        if !place.is_empty()
            && self
                .mapping
                .advise_range(Advice::HugePage, place.start, place.len())
                .is_ok()
        {
            let _ = self
                .mapping
                .advise_range(Advice::PopulateWrite, place.start, place.len());
            let _ = self
                .mapping
                .advise_range(Advice::NoHugePage, place.start, place.len());
        }
    }

    /// # Safety
    ///
    /// Nothing may borrow the bytes of `place`.
    unsafe fn release(&self, place: Range<usize>) -> io::Result<()> {
        if place.is_empty() {
            return Ok(());
        }
        // SAFETY: the caller's promise.
        unsafe {
            self.mapping
                .unchecked_advise_range(UncheckedAdvice::DontNeed, place.start, place.len())
        }
    }
}

impl Drop for Region {
    /// If its pages cannot be given back it is never used again, since a slow viewer would get
    /// another object's bytes.
    fn drop(&mut self) {
        let Space {
            mapping,
            returned,
            region_size,
        } = &*self.space;
        let (address, access) = (
            mapping.as_mut_ptr().wrapping_add(self.start).cast(),
            libc::PROT_READ | libc::PROT_WRITE,
        );
        let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // Mapped anew, since page tables that were left behind would rule out huge pages.
        // SAFETY: the addresses are the arena's own, and each slot keeps its region alive, so none is left.
        if unsafe { libc::mmap(address, *region_size, access, flags, -1, 0) } == address {
            for advice in [Advice::NoHugePage, Advice::DontDump] {
                let _ = mapping.advise_range(advice, self.start, *region_size);
            }
            returned.lock().push(self.start);
        }
    }
}

struct Slot {
    region: Arc<Region>,
    place: Range<usize>,
    charge: Charge,
}

impl Slot {
    fn start(&self) -> *mut u8 {
        self.region
            .space
            .mapping
            .as_mut_ptr()
            .wrapping_add(self.place.start)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // SAFETY: its bytes are borrowed only through a `Written`, which keeps it alive.
        let _ = unsafe { self.region.space.release(self.place.clone()) };
    }
}

/// The first `len` bytes of a slot.
#[derive(Clone)]
struct Written {
    slot: Arc<Slot>,
    len: usize,
}

impl AsRef<[u8]> for Written {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: the bytes lie within the slot (`append` checks), which keeps the mapping alive.
        // They do not change while borrowed: the slot's one writer only appends.
        unsafe { std::slice::from_raw_parts(self.slot.start(), self.len) }
    }
}

pub struct SlotWriter(Written);

impl SlotWriter {
    pub fn charge(&self) -> &Charge {
        &self.0.slot.charge
    }

    pub fn size(&self) -> usize {
        self.0.slot.place.len()
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Written { slot, len } = &mut self.0;
        if bytes.len() > slot.place.len() - *len {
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
    use std::io::Read;
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::store::SplicePipe;
    use crate::store::budget::Budget;

    #[test]
    fn a_slow_viewer_keeps_its_bytes_when_the_addresses_are_reused() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut viewer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (socket, _) = listener.accept().unwrap();
        let (arena, budget) = (Arena::new(1 << 20, 1).unwrap(), Budget::new(0));
        let take = |length| arena.take(length, budget.empty_charge());
        let addresses = [1, 2].map(|filler| {
            let mut slot = take(LEAST_REGION).unwrap();
            assert!(take(1).is_none());
            slot.append(&[filler; 8192]).unwrap();
            assert!(arena.holds(&slot.bytes()) && !arena.holds(&[filler]));
            assert_eq!(
                SplicePipe::send(&arena, &socket, &slot.bytes(), false).unwrap(),
                8192
            );
            slot.bytes().as_ptr()
        });
        let mut received = [0; 16384];
        viewer.read_exact(&mut received).unwrap();
        assert!(addresses[0] == addresses[1] && received == *[[1; 8192], [2; 8192]].as_flattened());
    }

    #[test]
    fn freeing_a_slot_leaves_its_neighbours_whole() {
        let (arena, budget) = (Arena::new(1 << 20, 64).unwrap(), Budget::new(0));
        let fill = |filler: u8| {
            let bytes = vec![filler; 70_001 * (1 + usize::from(filler) % 14)];
            let mut slot = arena.take(bytes.len(), budget.empty_charge()).unwrap();
            slot.append(&bytes).unwrap();
            (slot.bytes(), bytes)
        };
        let mut slots: Vec<_> = (1..60).map(fill).collect();
        slots.retain(|(_, bytes)| bytes[0] % 3 == 0);
        slots.extend((60..90).map(fill));
        assert!(slots.iter().all(|(kept, expected)| kept == expected));
    }
}
