//! The harness that all end-to-end tests share.
//!
//! Bodies depend on their offset and version, so a misplaced byte fails the test.

mod cluster;
mod config;
mod disks;
#[cfg(target_os = "linux")]
mod linux;
mod origin;
mod packager;
mod process;
mod relay;
mod tls;
mod viewer;

use std::ops::Range;
use std::sync::{Arc, Condvar, LazyLock, Mutex};
use std::time::{Duration, Instant, SystemTime};

pub use cluster::{Cluster, HOME_A, HOME_B, HOME_C};
pub use config::Config;
pub use disks::{Disks, files_under};
pub use origin::{Exchange, File, Origin, film};
pub use packager::{gzip, mpd};
pub use process::{Node, Process, SECRET, TOKEN, run, spancast};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
pub use relay::Relay;
pub use tls::Certificate;
pub use viewer::{Response, Stream, send_request};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
/// A header line that keeps a response fresh for longer than any test runs.
pub const FRESH: &str = "Cache-Control: max-age=600";
/// The limit on every wait. Only a failing test reaches it.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// The length after which `content` repeats. It is prime, so that no two slices are equal.
const PERIOD: u64 = 1_000_003;

/// Returns the bytes at `span` in one version of an endless pseudo-random file.
pub fn content(version: u64, span: Range<u64>) -> Vec<u8> {
    static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut pool = vec![0; PERIOD as usize];
        StdRng::seed_from_u64(1).fill(&mut pool[..]);
        pool
    });
    let mut bytes = Vec::new();
    let length = (span.end - span.start) as usize;
    while bytes.len() < length {
        let offset = span.start + bytes.len() as u64 + version * 7919;
        let rest = &POOL[(offset % PERIOD) as usize..];
        bytes.extend_from_slice(&rest[..rest.len().min(length - bytes.len())]);
    }
    bytes
}

/// A header line with the date `seconds_ago`.
pub fn dated(name: &str, seconds_ago: u64) -> String {
    let time = SystemTime::now() - Duration::from_secs(seconds_ago);
    format!("{name}: {}", httpdate::fmt_http_date(time))
}

/// Polls `condition` until it is true. Panics with `what` after `TIMEOUT`.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < TIMEOUT, "timed out waiting for: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Runs `action` on `count` threads at once, and returns the results in order of index.
pub fn crowd<T: Send>(count: usize, action: impl Fn(usize) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let action = &action;
        let threads: Vec<_> = (0..count)
            .map(|index| scope.spawn(move || action(index)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    })
}

/// A latch that blocks an origin's handler until the test opens it, fully or step by step.
#[derive(Clone, Default)]
pub struct Gate(Arc<GateState>);

#[derive(Default)]
struct GateState {
    /// The highest step that may proceed.
    step: Mutex<u64>,
    changed: Condvar,
}

impl Gate {
    pub fn open(&self) {
        self.open_to(u64::MAX);
    }

    pub fn open_to(&self, step: u64) {
        *self.0.step.lock().unwrap() = step;
        self.0.changed.notify_all();
    }

    pub fn wait(&self) {
        self.wait_for(u64::MAX);
    }

    pub fn wait_for(&self, step: u64) {
        let mut reached = self.0.step.lock().unwrap();
        while *reached < step {
            reached = self.0.changed.wait(reached).unwrap();
        }
    }
}

/// The headers of a request or response in the order received, with names in lower case.
#[derive(Clone, Debug, Default)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    /// Reads a message's start line and headers. Returns `None` if the stream ends before they do.
    fn read(reader: &mut impl std::io::BufRead) -> Option<(String, Self)> {
        let mut read_line = || {
            let mut line = Vec::new();
            reader.read_until(b'\n', &mut line).ok()?;
            Some(String::from_utf8_lossy(line.strip_suffix(b"\r\n")?).into_owned())
        };
        let start_line = read_line()?;
        let mut headers = Vec::new();
        while let Some((name, value)) = read_line()?.split_once(':') {
            headers.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Some((start_line, Self(headers)))
    }

    /// Returns a header's values joined by commas, or an empty string if it is absent.
    pub fn get(&self, name: &str) -> String {
        self.0
            .iter()
            .filter(|(found, _)| found == name)
            .map(|(_, value)| &**value)
            .collect::<Vec<_>>()
            .join(", ")
    }
}
