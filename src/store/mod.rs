//! The cache: an index of objects, each a head and the slices of one version. They are held in
//! memory under one limit, and optionally on disk. The purges that apply to them are here too.
//!
//! From the bottom up: a `slice` holds bytes and an `object` holds slices. `memory`, `disk` and
//! `purges` each manage objects, and `index` joins the three into the [`Store`]. A fill puts bytes
//! into the store through `fill_guard` and `writer`. They leave it through `memory_reads` or
//! `disk_reads`, and `zero_copy`.

#[cfg_attr(not(target_os = "linux"), path = "arena/absent.rs")]
mod arena;
mod buffer;
mod copied_sends;
mod data_dir;
mod digests;
mod disk;
mod disk_reads;
mod fill_guard;
mod fill_range;
mod index;
mod journal;
mod local_cache;
mod local_purges;
mod location;
mod memory;
mod memory_reads;
mod object;
mod prefetch;
mod progress;
mod purge_journal;
mod purges;
mod queues;
mod quota;
mod slice;
mod tombstones;
mod writer;
mod zero_copy;

pub use arena::unacknowledged_bytes;
pub use copied_sends::take_copied_sends;
pub use data_dir::{Contents, DataDir};
pub use digests::SliceDigests;
pub use disk::{
    Admission, Delivery, DiskRead, DiskSettings, DiskStatus, DiskTier, MAX_SLICE_ON_DISK,
    MIN_DISK_SIZE,
};
pub use fill_guard::{Demand, FillGuard, FillStep};
pub use fill_range::SliceState;
pub use index::Store;
pub use journal::Journal;
pub use memory::Memory;
pub use object::{MAX_READ_THROUGH, Object, ObjectMeta, ObjectPin};
pub use progress::Progress;
pub use purges::{PurgeState, Purges, TailEffect};
pub use queues::{Retention, placed_capacity};
pub use quota::Charge;
pub use slice::{SLICE_OVERHEAD, Slice, Viewer};
pub use writer::SliceWriter;
pub use zero_copy::{Sent, ZeroCopy};
