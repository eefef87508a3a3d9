//! Slots for large slices in one memory file, so that a socket can be given their pages with
//! `sendfile` in place of a copy. This is the only module with `unsafe` code.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use bytes::Bytes;
use memmap2::{MmapOptions, MmapRaw};
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::sendfile::sendfile64;
use parking_lot::Mutex;

use super::budget::Charge;

/// Slots start on multiples of the largest page, so that no page is shared by two. Freeing part of
/// a page would zero that part in place, under a socket that still holds it.
const HUGE_PAGE: u64 = 2 << 20;
/// The file is sparse, so its size costs address space only.
const MAX_SIZE: u64 = 8 << 40;

pub struct Arena {
    file: File,
    mapping: MmapRaw,
    stride: u64,
    free: Mutex<FreeSlots>,
}

struct FreeSlots {
    returned: Vec<u64>,
    untouched: std::ops::Range<u64>,
}

impl Arena {
    pub fn new(slot_size: u64, slots: u64) -> io::Result<Arc<Self>> {
        let stride = slot_size.next_multiple_of(HUGE_PAGE);
        let slots = slots.min(MAX_SIZE / stride);
        let file = File::from(memfd_create("spancast-slices", MFdFlags::MFD_CLOEXEC)?);
        // Growing a file past this limit raises a fatal signal.
        if nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_FSIZE)?.0 < slots * stride {
            return Err(io::Error::other("the file size limit (ulimit -f) is too low"));
        }
        file.set_len(slots * stride)?;
        file.write_all_at(&[0], 0)?;
        if file.metadata()?.blocks() * 512 >= HUGE_PAGE {
            return Err(io::Error::other("shared memory uses huge pages here, which would waste most of each"));
        }
        let mapping = MmapOptions::new().map_raw_read_only(&file)?;
        let free = Mutex::new(FreeSlots { returned: Vec::new(), untouched: 0..slots });
        Ok(Arc::new(Self { file, mapping, stride, free }))
    }

    /// An empty slot, if one is free. `charge` lasts as long as its pages.
    pub fn take(self: &Arc<Self>, charge: Charge) -> Option<SlotWriter> {
        let mut free = self.free.lock();
        let offset = free.returned.pop().or_else(|| free.untouched.next())? * self.stride;
        Some(SlotWriter(Written { slot: Arc::new(Slot { arena: self.clone(), offset, charge }), len: 0 }))
    }

    /// Whether `bytes` lie in a slot.
    pub fn holds(&self, bytes: &[u8]) -> bool {
        self.offset_of(bytes) < self.mapping.len()
    }

    fn offset_of(&self, bytes: &[u8]) -> usize {
        bytes.as_ptr().addr().wrapping_sub(self.mapping.as_ptr().addr())
    }

    /// Writes bytes that this arena [holds](Self::holds) to a socket, without copying them.
    pub fn send(&self, socket: impl AsFd, bytes: &[u8]) -> io::Result<usize> {
        let mut offset = i64::try_from(self.offset_of(bytes)).map_err(io::Error::other)?;
        Ok(sendfile64(socket, &self.file, Some(&mut offset), bytes.len())?)
    }
}

struct Slot {
    arena: Arc<Arena>,
    offset: u64,
    charge: Charge,
}

impl Drop for Slot {
    /// A socket holds the pages it was given until the viewer has read them. Punching a hole leaves
    /// those pages to the socket and gives the next occupant new ones. If that fails the slot is
    /// never used again, since a slow viewer would get another object's bytes.
    fn drop(&mut self) {
        let Arena { file, stride, free, .. } = &*self.arena;
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        if fallocate(file, punch, self.offset as _, *stride as _).is_ok() {
            free.lock().returned.push(self.offset / stride);
        }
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
        // SAFETY: the bytes lie within the slot (`append` checks), and so within the mapping, which
        // the slot keeps alive. They do not change while borrowed: the slot's one writer only
        // appends, and its pages are freed only when the last `Written` has gone.
        unsafe { std::slice::from_raw_parts(self.slot.arena.mapping.as_ptr().add(self.slot.offset as usize), self.len) }
    }
}

pub struct SlotWriter(Written);

impl SlotWriter {
    pub fn charge(&self) -> &Charge {
        &self.0.slot.charge
    }

    /// Writes through the file, not the mapping, which spares a page fault and a zeroing for each page.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Written { slot, len } = &mut self.0;
        if (*len + bytes.len()) as u64 > slot.arena.stride {
            return Err(io::Error::other("a slice outgrew its slot"));
        }
        slot.arena.file.write_all_at(bytes, slot.offset + *len as u64)?;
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
    use crate::store::budget::Budget;

    #[test]
    fn a_slow_viewer_keeps_its_bytes_when_the_slot_is_reused() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut viewer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (socket, _) = listener.accept().unwrap();
        let (arena, budget) = (Arena::new(1 << 20, 1).unwrap(), Budget::new(0));
        for filler in [1, 2] {
            let mut slot = arena.take(budget.empty_charge()).unwrap();
            assert!(arena.take(budget.empty_charge()).is_none());
            slot.append(&[filler; 8192]).unwrap();
            assert!(arena.holds(&slot.bytes()) && !arena.holds(&[filler]));
            assert_eq!(arena.send(&socket, &slot.bytes()).unwrap(), 8192);
        }
        let mut received = [0; 16384];
        viewer.read_exact(&mut received).unwrap();
        assert!(received == *[[1; 8192], [2; 8192]].as_flattened());
    }
}
