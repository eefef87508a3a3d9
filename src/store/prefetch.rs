//! CPU prefetching for a hit. A hit follows some ten pointers, each to memory that is seldom in the
//! CPU's cache. Their addresses are remembered, so that the next hit can load them all at once.

#![allow(unsafe_code)]

const CACHE_LINE: usize = 64;
/// Past this many bytes of one range, the CPU's own prefetcher takes over.
const MAX_LENGTH: usize = 1024;

/// Ranges of memory that a hit is likely to read. They may have been freed since: they are only
/// hints, and are never dereferenced.
#[derive(Clone, Copy, Default)]
pub struct PrefetchHints {
    addresses: [usize; 8],
    lengths: [u16; 8],
    count: u8,
}

impl PrefetchHints {
    pub fn add<T: ?Sized>(&mut self, value: &T) {
        let position = usize::from(self.count);
        if position < self.addresses.len() {
            self.addresses[position] = std::ptr::from_ref(value).addr();
            self.lengths[position] = size_of_val(value).min(MAX_LENGTH) as u16;
            self.count += 1;
        }
    }

    pub fn prefetch(&self) {
        for (&start, &length) in self.addresses.iter().zip(&self.lengths) {
            let mut address = start - start % CACHE_LINE;
            while address < start + usize::from(length) {
                prefetch_line(address);
                address += CACHE_LINE;
            }
        }
    }
}

#[cfg(target_arch = "x86_64")]
fn prefetch_line(address: usize) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: a prefetch has no effect but on the CPU's cache, whatever the address.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address)) }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch_line(_address: usize) {}
