//! Memory for large slices and for reads from disk, whose pages can be lent to a socket instead of
//! copied.
//!
//! A socket references lent pages until the viewer has read them, so those are never written again:
//! they go back to the kernel, and their addresses get new pages. New pages are costly, so a slot is
//! copied to its first viewer and lent only to later ones, and one that was never lent is reused.

mod allocator;
mod loans;
mod pages;
mod slot;
mod splice_pipe;

pub use allocator::Arena;
pub use loans::{Loans, unacknowledged_bytes};
pub use slot::SlotWriter;
