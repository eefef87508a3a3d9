//! The signals that ask the process to stop.

use tokio::signal::unix::{Signal, SignalKind, signal};

/// A listener for SIGTERM and SIGINT.
pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl StopSignals {
    /// Installs the handlers. From then on, neither SIGTERM nor Ctrl-C ends the process by itself.
    pub fn catch() -> std::io::Result<Self> {
        // With SIGXFSZ ignored, a file that outgrows `ulimit -f` is a failed write, not a crash.
        ignore(SignalKind::from_raw(nix::libc::SIGXFSZ))?;
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

/// Stops a signal from ending the process. Tokio's handler stays installed after its listener is
/// dropped.
pub fn ignore(kind: SignalKind) -> std::io::Result<()> {
    let _listener = signal(kind)?;
    Ok(())
}
