//! Thin wrappers around moka and tokio. Both compile a large amount of code anew for each type that
//! they are used with. The wrappers hide the type, so that it is compiled once.

mod lru_map;
mod tasks;

pub use lru_map::LruMap;
pub use tasks::{BoxedIo, spawn};
