//! What every test shares. Bodies depend on their offset and version, so a misplaced byte fails.

mod cluster;
mod config;
#[cfg(target_os = "linux")]
mod linux;
mod origin;
mod process;
mod relay;
mod tls;
mod viewer;

use std::ops::Range;
use std::sync::{Arc, Condvar, LazyLock, Mutex};
use std::time::{Duration, Instant};

pub use cluster::Cluster;
pub use config::Config;
pub use origin::{Exchange, File, Origin, film};
pub use process::{Node, Process, SECRET, TOKEN, run, spancast};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
pub use relay::Relay;
pub use tls::Certificate;
pub use viewer::{Response, Stream, ask};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const FRESH: &str = "Cache-Control: max-age=600";
/// Only a test that is failing waits this long.
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// Prime, so that no slice is like another.
const PERIOD: u64 = 1_000_003;

/// Bytes of an endless file.
pub fn content(version: u64, span: Range<u64>) -> Vec<u8> {
    static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut pool = vec![0; PERIOD as usize];
        StdRng::seed_from_u64(1).fill(&mut pool[..]);
        pool
    });
    let (mut bytes, length) = (Vec::new(), (span.end - span.start) as usize);
    while bytes.len() < length {
        let rest = &POOL[((span.start + bytes.len() as u64 + version * 7919) % PERIOD) as usize..];
        bytes.extend_from_slice(&rest[..rest.len().min(length - bytes.len())]);
    }
    bytes
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < TIMEOUT, "never: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Runs `count` actions at once.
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

/// Holds an origin back until the test lets it go on.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<u64>, Condvar)>);

impl Gate {
    pub fn open(&self) {
        self.open_to(u64::MAX);
    }

    pub fn open_to(&self, step: u64) {
        *self.0.0.lock().unwrap() = step;
        self.0.1.notify_all();
    }

    pub fn wait(&self) {
        self.wait_for(u64::MAX);
    }

    pub fn wait_for(&self, step: u64) {
        drop(
            self.0
                .1
                .wait_while(self.0.0.lock().unwrap(), |reached| *reached < step)
                .unwrap(),
        );
    }
}

/// Header lines as they came.
#[derive(Clone, Debug, Default)]
pub struct Headers(Vec<(String, String)>);

impl Headers {
    /// The first line and the headers of a head; `None` if it is cut.
    fn read(reader: &mut impl std::io::BufRead) -> Option<(String, Self)> {
        let mut line = || {
            let mut line = Vec::new();
            reader.read_until(b'\n', &mut line).ok()?;
            Some(String::from_utf8_lossy(line.strip_suffix(b"\r\n")?).into_owned())
        };
        let (first, mut headers) = (line()?, Vec::new());
        while let Some((name, value)) = line()?.split_once(':') {
            headers.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Some((first, Self(headers)))
    }

    /// All of a header's lines, joined; empty if it is absent.
    pub fn get(&self, name: &str) -> String {
        self.0
            .iter()
            .filter(|(found, _)| found == name)
            .map(|(_, value)| &**value)
            .collect::<Vec<_>>()
            .join(", ")
    }
}
