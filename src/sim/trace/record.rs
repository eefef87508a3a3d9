//! What the reader of each format produces.

use std::time::Duration;

use anyhow::Result;

use crate::eviction::EntryId;

/// Counts of what a reader had to skip or guess.
#[derive(Default)]
pub struct Warnings {
    pub uncacheable_lines: u64,
    pub ranges_without_offset: u64,
}

/// A request as a file gives it, before defaults and slicing are applied.
pub struct Record {
    pub time: Option<Duration>,
    pub object: EntryId,
    pub size: Option<u64>,
    /// The first byte, if this is a range.
    pub offset: Option<u64>,
    pub next: Option<u64>,
}

impl Record {
    pub fn new(object: EntryId) -> Self {
        Self {
            time: None,
            object,
            size: None,
            offset: None,
            next: None,
        }
    }
}

/// The callback to which a format's reader passes each record.
pub type Sink<'a> = dyn FnMut(Record) -> Result<()> + 'a;
