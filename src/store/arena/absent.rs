//! Systems other than Linux have no arena: their slices live on the heap and are sent by copy.

use std::io::{self, IoSlice};
use std::sync::Arc;

use bytes::Bytes;
use socket2::Socket;

use super::quota::Charge;

/// A stand-in for the Linux arena. It cannot be constructed.
pub enum Arena {}

/// A stand-in for the writer of an arena slot. It cannot be constructed.
pub enum SlotWriter {}

/// A stand-in for the pages that a socket has been lent.
pub struct Loans(Arc<Arena>);

impl Arena {
    pub fn new(_slot_size: u64, _slots: u64, _memory: u64) -> io::Result<Arc<Self>> {
        Err(io::Error::other("it needs Linux"))
    }

    pub fn reuse(&self, _length: usize, _charge: impl FnOnce() -> Charge) -> Option<SlotWriter> {
        match *self {}
    }

    pub fn allocate(&self, _length: usize, _charge: Charge) -> Option<SlotWriter> {
        match *self {}
    }

    pub fn spare_bytes(&self) -> u64 {
        match *self {}
    }

    pub fn wasted_bytes(&self) -> u64 {
        match *self {}
    }

    pub fn free_spare(&self) -> bool {
        match *self {}
    }

    pub fn reclaim_waste(&self) -> bool {
        match *self {}
    }
}

impl SlotWriter {
    pub fn unwritten(&mut self) -> &mut [u8] {
        match *self {}
    }

    pub fn advance(&mut self, _count: usize) {
        match *self {}
    }

    pub fn append(&mut self, _bytes: &[u8]) -> io::Result<()> {
        match *self {}
    }

    pub fn bytes(&self) -> Bytes {
        match *self {}
    }
}

impl Loans {
    pub fn new(arena: Arc<Arena>) -> Self {
        Self(arena)
    }

    pub fn count(&self) -> usize {
        match *self.0 {}
    }

    pub fn is_in_arena(&self, _bytes: &[u8]) -> bool {
        match *self.0 {}
    }

    pub fn send(&mut self, _: &Socket, _: &[IoSlice<'_>], _: bool) -> io::Result<(usize, bool)> {
        match *self.0 {}
    }

    pub fn end_finished(&mut self, _socket: &Socket) {
        match *self.0 {}
    }
}

/// Not known here, so it never changes.
pub fn unacknowledged_bytes(_socket: &Socket) -> usize {
    0
}
