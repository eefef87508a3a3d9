//! Which node keeps what. A [`Placer`] is one node's part in a placement: it hears what viewers read,
//! what arrives and what its fellows hold, and answers with a [`Fate`] or a [`Chore`]. It sees names
//! and sizes, never the bytes.

mod budget;
mod chain;
mod directory;
mod group;
mod grouping;
mod holdings;
#[cfg(test)]
pub mod testing;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::budget::{Accounts, Books, GIB, Greed, Item, Pinning, Pledge, Terms, best_of_both};
pub use self::chain::Chain;
pub use self::directory::{Kind, Notice};
pub use self::group::GroupMember;
pub use self::grouping::{Group, nearest};
pub use self::holdings::{Chore, Holdings};
use super::NodeName;
pub use crate::config::Placement;

/// The unit that is placed: a stretch of a file, or a run of a title's segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Block {
    /// A well-mixed hash that is the same on every node.
    pub title: u64,
    pub number: u32,
}

impl Block {
    fn at(self, number: u32) -> Self {
        Self { number, ..self }
    }

    fn hash(self) -> u64 {
        self.title ^ u64::from(self.number).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

/// Tells origins apart, alike on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OriginId(pub u64);

/// A block, and what is known of it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Parcel {
    pub block: Block,
    /// The room that all of it takes.
    pub size: u64,
    /// How many blocks its title has.
    pub blocks: u32,
    pub origin: OriginId,
    /// Whether another node can take it over piece by piece, as it arrives.
    pub is_portable: bool,
}

/// A viewer's read within one block.
#[derive(Clone, Copy, Debug)]
pub struct Visit {
    /// How much of the block it is, from 0 to 1.
    pub share: f64,
    /// It is a request's first read in this block.
    pub is_reference: bool,
    /// It begins at the block's first byte.
    pub is_entry: bool,
    /// It ends at the title's last byte.
    pub is_exit: bool,
}

impl Visit {
    pub const WHOLE: Self = Self { share: 1.0, is_reference: true, is_entry: true, is_exit: false };
}

/// What becomes of bytes that have arrived at a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    Keep,
    Give(NodeName),
    /// They are for the viewer, and stay only for as long as the node's window has room.
    Pass,
}

/// Times are durations since any fixed moment.
pub trait Placer: Send {
    fn holdings(&mut self) -> &mut Holdings;

    fn view(&mut self, parcel: &Parcel, visit: Visit, now: Duration);

    fn place(&mut self, parcel: &Parcel, is_from_origin: bool, now: Duration) -> Fate;

    /// Notes how much room a block that is held now takes, and gives up others to make it.
    fn weigh(&mut self, block: Block, bytes: u64);

    /// Whether to take a block that another node gives.
    fn accept(&mut self, parcel: &Parcel, _now: Duration) -> bool {
        self.holdings().has(parcel.block)
    }

    /// Takes the nodes that have this placement, and the groups that this one is in.
    fn adopt(&mut self, _alike: Vec<NodeName>, _groups: Vec<Group>) {}

    /// Tells whether the notice followed the last from its sender. If not, the sender starts again.
    fn hear(&mut self, notice: &Notice) -> bool {
        self.holdings().directory.hear(notice).is_some()
    }

    /// Called for each block that is held, every so often.
    fn review(&mut self, _block: Block, _now: Duration) {}

    fn tick(&mut self, _now: Duration) {}
}
