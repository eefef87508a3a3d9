//! Runs a placement other than `edge` on this node. The node that a viewer asks fetches as usual, into
//! transient memory. A pure strategy from `overlay::placement` then says whether the bytes stay, are
//! handed off to another node, or are let go. So no viewer waits for a placement, and none can cause a
//! wrong byte.

mod addresses;
mod blocks;
mod driver;
#[cfg(test)]
mod golden;
mod handoffs;
mod hooks;
mod receive;
mod slots;
mod table;
mod updates;

pub use addresses::BlockRequest;
pub use driver::PlacementDriver;
