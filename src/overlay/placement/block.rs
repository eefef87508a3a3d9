//! Blocks, the units of placement, and the reads of them.

use serde::{Deserialize, Serialize};

/// The unit that is placed: a range of a file, or consecutive segments of a title.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Block {
    /// A well-mixed hash that identifies the title, and is the same on every node.
    pub title: u64,
    pub number: u32,
}

impl Block {
    pub(super) fn with_number(self, number: u32) -> Self {
        Self { number, ..self }
    }

    pub(super) fn hash(self) -> u64 {
        self.title ^ u64::from(self.number).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

/// An origin's identifier, which is the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OriginId(pub u64);

/// A block's metadata.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BlockInfo {
    pub block: Block,
    /// The bytes that the whole block takes.
    pub size: u64,
    /// How many blocks its title has.
    pub blocks: u32,
    pub origin: OriginId,
    /// Whether the block can be handed off to another node in parts, as it arrives.
    pub is_portable: bool,
}

/// A viewer's read within one block.
#[derive(Clone, Copy, Debug)]
pub struct BlockAccess {
    /// The fraction of the block that is read, from 0 to 1.
    pub share: f64,
    /// The read is a request's first in this block.
    pub is_reference: bool,
    /// The read begins at the block's first byte.
    pub is_entry: bool,
    /// The read ends at the title's last byte.
    pub is_exit: bool,
}

impl BlockAccess {
    pub const WHOLE: Self = Self {
        share: 1.0,
        is_reference: true,
        is_entry: true,
        is_exit: false,
    };
}
