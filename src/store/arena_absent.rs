//! Systems other than Linux have no arena: their slices live on the heap and are sent by copy.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use bytes::Bytes;

use super::quota::Charge;

/// A stand-in for the Linux arena. It cannot be constructed.
pub enum Arena {}

/// A stand-in for the writer of an arena slot. It cannot be constructed.
pub enum SlotWriter {}

/// A stand-in for the zero-copy sender, which copies.
pub enum SplicePipe {}

impl Arena {
    pub fn new(_slot_size: u64, _slots: u64) -> io::Result<Arc<Self>> {
        Err(io::Error::other("it needs Linux"))
    }

    pub fn take(&self, _length: usize, _charge: Charge) -> Option<SlotWriter> {
        match *self {}
    }

    pub fn holds(&self, _bytes: &[u8]) -> bool {
        match *self {}
    }
}

impl SplicePipe {
    pub fn send(
        _: &Arena,
        socket: &impl AsFd,
        bytes: &[u8],
        _more_follows: bool,
    ) -> io::Result<usize> {
        socket2::SockRef::from(socket).send(bytes)
    }
}

impl SlotWriter {
    pub fn charge(&self) -> &Charge {
        match *self {}
    }

    pub fn size(&self) -> usize {
        match *self {}
    }

    pub fn append(&mut self, _bytes: &[u8]) -> io::Result<()> {
        match *self {}
    }

    pub fn bytes(&self) -> Bytes {
        match *self {}
    }
}
