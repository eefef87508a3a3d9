//! Tells a fill whether a viewer is still reading. Demand for slices shows that too late, since a
//! socket's buffers hold many seconds of a slow stream.

use parking_lot::Mutex;
use tokio::time::Instant;

/// When one viewer last took bytes. Its reader owns this, so it ends when the viewer leaves.
pub struct Progress(Mutex<Instant>);

impl Default for Progress {
    fn default() -> Self {
        Self(Mutex::new(Instant::now()))
    }
}

impl Progress {
    pub fn note(&self) {
        *self.0.lock() = Instant::now();
    }

    pub(super) fn last(&self) -> Instant {
        *self.0.lock()
    }
}
