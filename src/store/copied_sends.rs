//! Counts the sends that were copied because the system refused `splice` or `sendfile`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

static COUNT: AtomicU64 = AtomicU64::new(0);

#[cfg(target_os = "linux")]
pub(super) fn count() {
    COUNT.fetch_add(1, Relaxed);
}

/// How many there have been since the last call.
pub fn take_copied_sends() -> u64 {
    COUNT.swap(0, Relaxed)
}
