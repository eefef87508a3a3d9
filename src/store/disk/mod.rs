//! The disk tier.
//!
//! An object is stored as one file for each block of up to 16 slices; the first also has its head.
//! Small objects lie whole in foyer. From the bottom up: `layout`, `header` and `record` are the
//! formats; `open_file` reads a file; `index` and `files` manage all of one disk's files; `cache`
//! joins them with `small` and `format1`; `writer` and `supervisor` are a disk's threads; and `tier`
//! joins the disks.

mod cache;
mod device;
mod direct;
mod files;
mod format1;
mod foyer;
mod header;
mod health;
mod index;
mod journal_task;
mod key_index;
mod layout;
mod migration;
mod open;
mod open_file;
mod page_cache;
mod recent;
mod record;
mod scan;
mod shared;
mod small;
mod snapshot;
mod supervisor;
mod tier;
mod tier_reads;
mod tier_writes;
mod volume;
mod writer;

pub use device::ReadError;
pub use open_file::Delivery;
pub(super) use open_file::{MIN_ZERO_COPY, OpenFile};
pub use shared::DiskSettings;
pub use tier::{DiskStatus, DiskTier};
pub use tier_reads::DiskRead;
pub use tier_writes::Admission;

pub const MIN_DISK_SIZE: u64 = 64 << 20;
pub const MAX_SLICE_ON_DISK: u64 = 8 << 20;
