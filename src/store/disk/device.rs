//! The threads that wait for one disk, so that no worker does.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::health::Health;
use crate::telemetry::{DiskFault, DiskMetrics};

/// The longest that a request waits for a read, after which it turns to another source.
const READ_TIMEOUT: Duration = Duration::from_millis(500);
/// The most reads at once. Each has a thread and a buffer.
const MAX_READS: usize = 16;
/// For closing files and saving the purge journal.
const OTHER_THREADS: usize = 4;

/// Idle threads take jobs in turn, so with a longer time a few reads would keep them all alive, each
/// with the heap pages that it has touched.
pub const THREAD_KEEP_ALIVE: Duration = Duration::from_millis(100);

/// Why a disk did not give what its index lists.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("it has just been evicted from the disk, or its file was deleted")]
    Gone,
    #[error("it is damaged on the disk")]
    Damaged,
    #[error("a read failed: {0}")]
    Failed(#[from] io::Error),
    #[error("reads are slow")]
    Slow,
    #[error("the disk is being bypassed: {0}")]
    Bypassed(String),
}

/// One disk's threads and health. They last as long as the process, whatever becomes of the disk.
pub struct Device {
    pub runtime: Handle,
    reads: Arc<Semaphore>,
    pub health: Health,
}

impl Device {
    pub fn new(path: PathBuf, metrics: DiskMetrics) -> io::Result<Arc<Self>> {
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(MAX_READS + OTHER_THREADS)
            .thread_keep_alive(THREAD_KEEP_ALIVE)
            .thread_name("disk")
            .enable_time()
            .build()?;
        Ok(Arc::new(Self {
            // Never shut down, since that would wait for a disk that may be hung.
            runtime: Box::leak(Box::new(runtime)).handle().clone(),
            reads: Arc::new(Semaphore::new(MAX_READS)),
            health: Health::new(path, metrics),
        }))
    }

    /// Starts a job that may block on the disk.
    pub fn spawn(&self, job: Box<dyn FnOnce() + Send>) {
        self.runtime.spawn_blocking(job);
    }

    /// Runs a job that may block on the disk, for however long it takes.
    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<T> {
        let (sender, receiver) = oneshot::channel();
        self.spawn(Box::new(move || drop(sender.send(job()))));
        receiver
            .await
            .map_err(|_| io::Error::other("a disk's thread panicked"))
    }

    /// Runs a job that reads, when it is its turn.
    pub async fn read_in_turn<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> Result<T, ReadError> + Send + 'static,
    ) -> Result<T, ReadError> {
        let permit = self.reads.clone().acquire_owned().await;
        let job = move || {
            let _permit = permit;
            job()
        };
        self.run(job).await?
    }

    /// Waits for a read within the timeout, and records the result in the disk's health.
    pub async fn watch<T>(
        &self,
        read: impl Future<Output = Result<T, ReadError>>,
    ) -> Result<T, ReadError> {
        if let Some(cause) = self.health.read_refusal() {
            return Err(ReadError::Bypassed(cause));
        }
        let result = timeout(READ_TIMEOUT, read)
            .await
            .unwrap_or(Err(ReadError::Slow));
        match &result {
            Err(error @ ReadError::Failed(_)) => self.health.read_failed(DiskFault::Read, error),
            Err(error @ ReadError::Slow) => self.health.read_failed(DiskFault::Slow, error),
            _ => self.health.read_succeeded(),
        }
        result
    }
}
