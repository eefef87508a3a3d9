//! A file's pages in the kernel's page cache.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::LazyLock;

use memmap2::Mmap;
use nix::libc;
use nix::unistd::{SysconfVar, sysconf};

static PAGE_SIZE: LazyLock<usize> = LazyLock::new(|| {
    let size = sysconf(SysconfVar::PAGE_SIZE).ok().flatten();
    size.map_or(4096, |size| size as usize)
});

/// A mapping of a file, through which the kernel is asked about its pages. It also gives the file's
/// bytes an address, so that they can pass through hyper on their way to `sendfile`. This process
/// never reads them: an I/O error would then kill it.
pub struct Mapping(Mmap);

impl Mapping {
    pub fn new(file: &File) -> io::Result<Self> {
        // SAFETY: the bytes of a slice are written once, before anybody is given their range.
        let mapping = unsafe { Mmap::map(file) }?;
        #[cfg(target_os = "linux")]
        {
            // Without readahead, which would bring in pages unnoticed, but in large pieces, which
            // are cheaper to send.
            let _ = nix::fcntl::posix_fadvise(
                file,
                0,
                0,
                nix::fcntl::PosixFadviseAdvice::POSIX_FADV_RANDOM,
            );
            let _ = mapping.advise(memmap2::Advice::Random);
            let _ = mapping.advise(memmap2::Advice::HugePage);
        }
        Ok(Self(mapping))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Whether all of `range` can be read without waiting for the device.
    pub fn is_cached(&self, range: Range<usize>) -> bool {
        if range.end > self.0.len() {
            return false;
        }
        let mut states = [0u8; 512];
        let step = states.len() * *PAGE_SIZE;
        for start in (range.start / *PAGE_SIZE * *PAGE_SIZE..range.end).step_by(step) {
            let length = step.min(range.end - start);
            let address = self.0.as_ptr().wrapping_add(start).cast_mut().cast();
            // SAFETY: the range is mapped, and `states` has a byte for each of its pages.
            let result = unsafe { libc::mincore(address, length, states.as_mut_ptr().cast()) };
            let states = &states[..length.div_ceil(*PAGE_SIZE)];
            if result != 0 || states.iter().fold(1, |all, state| all & state) == 0 {
                return false;
            }
        }
        true
    }

    /// Brings `range` into the page cache, with the rest of the huge pages that it lies in. Blocks
    /// on the device. If this fails, a read brings the pages in.
    #[cfg(target_os = "linux")]
    pub fn load(&self, range: Range<usize>) {
        if range.end <= self.0.len() {
            let _ = self
                .0
                .advise_range(memmap2::Advice::PopulateRead, range.start, range.len());
            // Unmapped again, so that they neither count as resident nor resist eviction.
            // SAFETY: in a shared mapping of a file, this changes no bytes.
            let _ = unsafe { self.0.unchecked_advise(memmap2::UncheckedAdvice::DontNeed) };
        }
    }

    #[cfg(not(target_os = "linux"))]
    pub fn load(&self, _range: Range<usize>) {}
}
