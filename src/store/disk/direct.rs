//! File I/O that bypasses the page cache where the file system allows it. Most of what a cache
//! writes, or reads once, is not read again soon, and new pages for it cost more than the transfer.

use std::fs::{File, OpenOptions};
use std::io::{self, IoSlice};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use nix::libc;
use nix::sys::uio::pwritev;

use crate::store::buffer::{SECTOR, misalignment};

#[cfg(target_os = "linux")]
const DIRECT: libc::c_int = libc::O_DIRECT;
#[cfg(not(target_os = "linux"))]
const DIRECT: libc::c_int = 0;

/// Opens a file for I/O in whole, aligned sectors.
pub fn open(options: &mut OpenOptions, path: &Path) -> io::Result<File> {
    match options.custom_flags(DIRECT).open(path) {
        Err(cause) if cause.raw_os_error() == Some(libc::EINVAL) => {
            options.custom_flags(0).open(path)
        }
        opened => opened,
    }
}

/// Zeroed, aligned memory of whole sectors.
pub struct Sectors(Vec<u8>);

impl Sectors {
    pub fn new(length: usize) -> Self {
        Self(vec![0; length.next_multiple_of(SECTOR) + SECTOR])
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut sectors = Self::new(bytes.len());
        sectors.bytes()[..bytes.len()].copy_from_slice(bytes);
        sectors
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        let start = misalignment(&self.0);
        let length = self.0.len() - SECTOR;
        &mut self.0[start..start + length]
    }
}

/// Fills `buffer` from `offset`, and tells whether the file was long enough.
pub fn read(file: &File, buffer: &mut [u8], offset: usize) -> io::Result<bool> {
    let mut filled = 0;
    while filled < buffer.len() {
        match file.read_at(&mut buffer[filled..], (offset + filled) as u64) {
            Ok(count) if count == 0 || count % SECTOR != 0 => {
                return Ok(filled + count == buffer.len());
            }
            Ok(count) => filled += count,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(true)
}

/// Writes `parts` from `offset` on in one call, each padded to whole sectors. Aligned bytes are
/// not copied.
pub fn write(file: &File, parts: &[&[u8]], mut offset: usize) -> io::Result<()> {
    let mut split = Vec::new();
    for part in parts {
        let aligned = if misalignment(part) == 0 {
            part.len() / SECTOR * SECTOR
        } else {
            0
        };
        split.push((&part[..aligned], Sectors::copy_of(&part[aligned..])));
    }
    let mut buffers = Vec::new();
    for (aligned, rest) in &mut split {
        let pieces = [*aligned, &*rest.bytes()].into_iter();
        buffers.extend(pieces.filter(|piece| !piece.is_empty()).map(IoSlice::new));
    }
    let mut unwritten = &mut buffers[..];
    while !unwritten.is_empty() {
        match pwritev(file, unwritten, offset as libc::off_t) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(count) => {
                IoSlice::advance_slices(&mut unwritten, count);
                offset += count;
            }
            Err(nix::errno::Errno::EINTR) => {}
            Err(cause) => return Err(cause.into()),
        }
    }
    Ok(())
}
