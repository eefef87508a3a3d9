//! The signals that ask the process to stop.

use tokio::signal::unix::{Signal, SignalKind, signal};

pub struct StopSignals([Signal; 2]);

impl StopSignals {
    /// From here on, neither SIGTERM nor Ctrl-C ends the process by itself.
    pub fn catch() -> std::io::Result<Self> {
        // Caught and never read: a file that outgrows `ulimit -f` is then a failed write, not a crash.
        drop(signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?);
        Ok(Self([
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        ]))
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
