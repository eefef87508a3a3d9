//! The threads that serve viewers. Each has a runtime of its own, so a request stays on one core.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use tokio::runtime::{Builder, Handle};

/// A handle to one worker thread.
#[derive(Clone)]
pub struct Worker {
    pub runtime: Handle,
    /// How many of this worker's connections are serving a request.
    pub busy: Arc<AtomicUsize>,
}

impl Worker {
    /// Starts `count` workers, which run until the process ends.
    pub fn spawn(count: usize) -> io::Result<Vec<Self>> {
        let spawn = |number: usize| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let worker = Self {
                runtime: runtime.handle().clone(),
                busy: Arc::default(),
            };
            let thread = std::thread::Builder::new().name(format!("worker-{number}"));
            thread.spawn(move || runtime.block_on(std::future::pending::<()>()))?;
            Ok(worker)
        };
        (0..count).map(spawn).collect()
    }
}
