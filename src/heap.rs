//! The heap's allocator: mimalloc, set to give freed memory back. Cached bodies are not on the heap,
//! but in `store::arena`.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::ops::RangeInclusive;

use libmimalloc_sys::{mi_option_set_default, mi_option_t};
use mimalloc::MiMalloc;

/// `mi_option_purge_delay` in `mimalloc.h`, which the crate does not name.
const PURGE_DELAY: mi_option_t = 15;
/// mimalloc packs blocks of these sizes into 4 MiB pages, one for each size class and thread, which
/// it gives back only once they are empty. Connections' buffers have all these sizes, and so would
/// keep some 8 MiB that nothing uses.
const PACKED_SIZES: RangeInclusive<usize> = (64 << 10) + 1..=512 << 10;

/// mimalloc, with each large block on pages of its own.
pub struct Heap;

/// Makes a block too large to be packed. The added bytes are never touched, so they take no memory.
fn unpacked(layout: Layout) -> Layout {
    if !PACKED_SIZES.contains(&layout.size()) {
        return layout;
    }
    Layout::from_size_align(PACKED_SIZES.end() + 1, layout.align()).unwrap_or(layout)
}

// SAFETY: every call reaches mimalloc with the `unpacked` form of its layout, which is no smaller,
// has the same alignment, and is the same for a block each time.
unsafe impl GlobalAlloc for Heap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above.
        unsafe { MiMalloc.alloc(unpacked(layout)) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above. The block has at least `layout.size()` bytes.
        unsafe {
            if !PACKED_SIZES.contains(&layout.size()) {
                return MiMalloc.alloc_zeroed(layout);
            }
            let block = self.alloc(layout);
            if !block.is_null() {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: see above.
        unsafe { MiMalloc.dealloc(block, unpacked(layout)) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: see above. The caller promises that `size` makes a valid layout.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            MiMalloc.realloc(block, unpacked(layout), unpacked(wanted).size())
        }
    }
}

/// By default mimalloc keeps freed pages for a second. With each disk's threads at work, that
/// is enough to take a small node past its bound on memory. `MIMALLOC_PURGE_DELAY` overrides this.
pub fn return_freed_memory_promptly() {
    // SAFETY: the call is not thread-safe, and `main` makes it before it starts a thread.
    unsafe { mi_option_set_default(PURGE_DELAY, 25) };
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_option_is_the_one_that_defaults_to_a_second() {
        // SAFETY: no test sets an option.
        let milliseconds = unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) };
        assert_eq!(milliseconds, 1000);
    }

    #[test]
    fn a_block_keeps_its_bytes_through_every_size_and_a_new_one_is_zeroed() {
        let mut bytes = Vec::new();
        for size in [1, 64, 65, 300, 512, 513, 2000, 100, 1].map(|size| size << 10) {
            assert!(bytes.iter().all(|&byte| byte == 7));
            bytes.resize(size, 7u8);
            bytes.shrink_to_fit();
            drop(bytes.clone());
            assert!(vec![0u8; size].iter().all(|&byte| byte == 0));
        }
    }
}
