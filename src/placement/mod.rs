//! Runs a placement other than `edge` on this node.
//!
//! The node that receives a viewer's request fetches as usual, into transient memory. A pure
//! strategy from `overlay::placement` then decides whether the bytes are kept, handed off to
//! another node, or left to be evicted. So no viewer waits for a placement, and no placement can
//! cause a wrong byte to be served.

mod blocks;
mod driver;
#[cfg(test)]
mod golden;
mod handoffs;
mod held;
mod hooks;
mod receive;
mod requests;
mod slots;
mod strategy;
mod table;
mod updates;

pub use driver::PlacementDriver;
pub use requests::BlockRequest;
