//! The experiment's objects, numbered server by server and then by popularity.

use crate::overlay::placement::{Block, BlockInfo, OriginId};

pub const OBJECTS_PER_SERVER: u64 = 5000;

/// Each object is a title of one block.
pub fn block_info(object: u64) -> BlockInfo {
    BlockInfo {
        block: Block {
            title: object,
            number: 0,
        },
        size: 1,
        blocks: 1,
        origin: OriginId(object / OBJECTS_PER_SERVER),
        is_portable: true,
    }
}
