//! The cache: an index of objects, each a head and the slices of one version. They are held in
//! memory under one limit, and optionally on disk. The purges that apply to them are here too.
//!
//! From the bottom up: a `slice` holds bytes and an `object` holds slices. `memory`, `disk` and
//! `purges` each manage objects, and `index` joins the three into the [`Store`]. A fill puts bytes
//! into the store through `fill_guard` and `writer`.

#[cfg_attr(not(target_os = "linux"), path = "arena_absent.rs")]
mod arena;
mod data_dir;
mod digests;
mod disk;
mod fill_guard;
mod fill_range;
mod index;
mod journal;
mod local_cache;
mod memory;
mod object;
mod prefetch;
mod purges;
mod queues;
mod quota;
mod slice;
#[cfg(target_os = "linux")]
mod splice_pipe;
mod writer;

pub use arena::Arena;
#[cfg(not(target_os = "linux"))]
pub use arena::SplicePipe;
pub use data_dir::DataDir;
pub use digests::SliceDigests;
pub use disk::{Disk, MAX_SLICE_ON_DISK, MIN_DISK_SIZE};
pub use fill_guard::{FillGuard, FillStep};
pub use fill_range::SliceState;
pub use index::Store;
pub use journal::Journal;
pub use memory::Memory;
pub use object::{Object, ObjectMeta, ObjectPin};
pub use purges::{PurgeState, Purges};
pub use queues::{Retention, placed_capacity};
pub use quota::Charge;
pub use slice::{SLICE_OVERHEAD, Slice};
#[cfg(target_os = "linux")]
pub use splice_pipe::SplicePipe;
pub use writer::SliceWriter;
