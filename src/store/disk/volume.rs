//! The file system that a disk's folder lies on.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::statvfs::statvfs;

/// The bytes that are left free are the volume's size divided by this, within [`MARGIN`].
const MARGIN_DIVISOR: u64 = 50;
const MARGIN: (u64, u64) = (8 << 20, 1 << 30);
const INODE_MARGIN: u64 = 64;

/// What a cache may still take of a volume.
pub struct FreeSpace {
    pub bytes: u64,
    /// How far the free bytes are below the margin.
    pub shortfall: u64,
    pub files: usize,
    pub volume_size: u64,
}

impl FreeSpace {
    // The fields' types differ between systems.
    #[allow(clippy::useless_conversion)]
    pub fn of(path: &Path) -> io::Result<Self> {
        let volume = statvfs(path)?;
        let unit = u64::from(volume.fragment_size());
        let size = u64::from(volume.blocks()) * unit;
        // Some file systems give no figures, or none for inodes.
        let free = if size == 0 {
            u64::MAX / 2
        } else {
            u64::from(volume.blocks_available()) * unit
        };
        let files = if volume.files() == 0 {
            u64::MAX / 2
        } else {
            volume.files_available().into()
        };
        let margin = (size / MARGIN_DIVISOR).clamp(MARGIN.0, MARGIN.1);
        Ok(Self {
            volume_size: size.max(free),
            bytes: free.saturating_sub(margin),
            shortfall: margin.saturating_sub(free),
            files: files.saturating_sub(INODE_MARGIN) as usize,
        })
    }
}

fn device_of(path: &Path) -> Option<u64> {
    Some(fs::metadata(path).ok()?.dev())
}

/// Where the volume of `path` is mounted.
pub fn mount_point(path: &Path) -> io::Result<PathBuf> {
    let path = path.canonicalize()?;
    let device = device_of(&path);
    let on_volume = path
        .ancestors()
        .take_while(|ancestor| device_of(ancestor) == device);
    Ok(on_volume.last().unwrap_or(&path).to_owned())
}

pub fn is_mounted(mount_point: &Path) -> bool {
    let device = device_of(mount_point);
    device.is_some()
        && mount_point
            .parent()
            .is_none_or(|parent| device_of(parent) != device)
}
