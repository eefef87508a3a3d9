//! What a node holds: an index of objects, each a head and slices of one version, in memory under
//! one budget and perhaps on disk, and the purges that apply to them.

#[cfg_attr(not(target_os = "linux"), path = "arena_absent.rs")]
mod arena;
mod budget;
mod claim;
#[cfg(target_os = "linux")]
mod conduit;
mod disk;
mod folder;
mod index;
mod journal;
mod memory;
mod object;
mod purges;
mod residents;
mod seen;
mod shortcuts;
mod slice;
mod slicing;
mod writer;

pub use arena::Arena;
#[cfg(not(target_os = "linux"))]
pub use arena::Conduit;
pub use budget::Charge;
pub use claim::{Claim, Step, Trail};
#[cfg(target_os = "linux")]
pub use conduit::Conduit;
pub use disk::{Disk, MAX_SLICE_ON_DISK, MIN_DISK_SIZE};
pub use folder::Folder;
pub use index::Store;
pub use journal::Journal;
pub use memory::Memory;
pub use object::{Lease, Object, Particulars};
pub use purges::{Purges, Standing};
pub use residents::{Tenure, room_beside};
pub use seen::Seen;
pub use slice::{Loss, Slice};
pub use slicing::{SliceIndex, Slicing};
pub use writer::{SLICE_OVERHEAD, Writer};
