//! Memory for a read from disk, aligned as direct I/O needs.

use bytes::Bytes;

use super::arena::SlotWriter;
use super::quota::Charge;

/// The alignment of addresses, offsets and lengths in direct I/O.
pub const SECTOR: usize = 4096;

/// An aligned buffer that counts against the memory limit for as long as anybody holds its bytes.
pub enum Buffer {
    Arena(SlotWriter),
    Heap(ChargedBytes),
}

/// Heap bytes that count against the memory limit for as long as any viewer holds them.
pub struct ChargedBytes {
    pub bytes: Box<[u8]>,
    pub _charge: Option<Charge>,
}

impl AsRef<[u8]> for ChargedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// How many bytes to skip to reach an aligned address.
pub fn misalignment(bytes: &[u8]) -> usize {
    bytes.as_ptr().addr().wrapping_neg() % SECTOR
}

impl Buffer {
    /// At least as many bytes as were asked for.
    pub fn space(&mut self) -> &mut [u8] {
        match self {
            Self::Arena(slot) => slot.unwritten(),
            Self::Heap(heap) => {
                let start = misalignment(&heap.bytes);
                &mut heap.bytes[start..]
            }
        }
    }

    /// The first `length` bytes of [`Self::space`].
    pub fn into_bytes(self, length: usize) -> Bytes {
        match self {
            Self::Arena(mut slot) => {
                slot.advance(length);
                slot.bytes()
            }
            Self::Heap(heap) => {
                let start = misalignment(&heap.bytes);
                Bytes::from_owner(heap).slice(start..start + length)
            }
        }
    }
}
