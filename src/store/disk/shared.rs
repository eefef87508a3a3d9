//! What the disk's readers and its writer task share.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::timeout;

use super::engine::{Engine, EntryKey};
use super::health::{Direction, Health};
use super::key_index::KeyIndex;
use super::record::RecordScope;
use crate::telemetry::DiskFault;

/// The longest that a request waits for the disk. A disk that takes longer counts as slow.
pub const TIMEOUT: Duration = Duration::from_millis(500);

/// The state that the disk's readers and its writer task share.
pub struct Shared {
    pub engine: Engine,
    pub key_index: KeyIndex,
    pub health: Health,
    pub scope: RecordScope,
}

impl Shared {
    /// Reads an entry within the timeout, and records the result in the disk's health.
    pub async fn read(self: Arc<Self>, entry_key: EntryKey) -> Result<Bytes, ReadError> {
        let Self { engine, health, .. } = &*self;
        match timeout(TIMEOUT, engine.get(entry_key)).await {
            Ok(Ok(Some(value))) => {
                health.record_success(Direction::Read);
                Ok(value)
            }
            Ok(Ok(None)) => {
                health.record_success(Direction::Read);
                health.metrics.errors[DiskFault::Read].inc();
                Err(ReadError::Damaged)
            }
            Ok(Err(cause)) => {
                let error = ReadError::Failed(cause.to_string());
                health.record_fault(Direction::Read, DiskFault::Read, &error);
                Err(error)
            }
            Err(_) => {
                health.record_fault(Direction::Read, DiskFault::Slow, ReadError::Slow);
                Err(ReadError::Slow)
            }
        }
    }
}

/// Why the disk did not give an entry that its index lists.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("the entry is damaged, or has just been overwritten")]
    Damaged,
    #[error("a read failed: {0}")]
    Failed(String),
    #[error("reads are slow")]
    Slow,
}
