//! Runs the binary. Servers listen on port 0, and the harness reads the port from their logs.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::ops::Range;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Origin, Response, Stream, eventually, send_request};

pub const SECRET: &str = "a-cluster-secret";
pub const TOKEN: &str = "Authorization: Bearer an-admin-token";

/// Builds a command for the binary, with only the cluster secret and the admin token in its
/// environment. `arguments` is split at whitespace.
pub fn spancast(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_spancast"));
    command
        .args(arguments.split_whitespace())
        .env_clear()
        .stdin(Stdio::null());
    command
        .env("SPANCAST_CLUSTER_SECRET", SECRET)
        .env("SPANCAST_ADMIN_TOKEN", "an-admin-token");
    command
}

/// Runs a command to completion. Returns its stdout if it succeeds, and its stderr if it fails.
pub fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(!stderr.contains("panicked"), "{stderr}");
    if output.status.success() {
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    } else {
        Err(stderr)
    }
}

/// A child process whose stderr is captured as its log.
///
/// Dropping it kills the process, and fails the test if the log shows a panic.
pub struct Process {
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let log = Arc::<Mutex<String>>::default();
        let captured = log.clone();
        std::thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                *captured.lock().unwrap() += &(line + "\n");
            }
        });
        Self { child, log }
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn expect_log(&self, text: &str) {
        eventually(text, || self.log().contains(text));
    }

    /// Waits for `text` in the log, and returns the first address after it.
    pub fn address_after(&self, text: &str) -> SocketAddr {
        self.expect_log(text);
        let log = self.log();
        let rest = &log[log.find(text).unwrap()..];
        let from_address = &rest[rest.find("127.0.0.1:").unwrap()..];
        let address = from_address.split([',', '\n', ' ']).next().unwrap();
        address.parse().unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Waits for the process to exit.
    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("the process ends", || {
            self.child.try_wait().unwrap().is_some()
        });
        self.child.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let tail_start = log.floor_char_boundary(log.len().saturating_sub(3000));
            eprintln!("--- log\n{}", &log[tail_start..]);
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

/// A running `spancast serve`.
pub struct Node {
    pub process: Process,
    pub address: SocketAddr,
    pub admin: SocketAddr,
}

impl Node {
    /// Starts a node with default settings in front of `origin`.
    pub fn before(origin: &Origin) -> Self {
        Self::with(origin, "")
    }

    pub fn with(origin: &Origin, flags: &str) -> Self {
        Self::spawn(&mut Self::command(&origin.url, flags))
    }

    pub fn command(origin: &str, flags: &str) -> Command {
        spancast(&format!(
            "serve --origin {origin} --listen 0 --admin-listen 0 {flags}"
        ))
    }

    pub fn spawn(command: &mut Command) -> Self {
        let process = Process::spawn(command);
        Self {
            address: process.address_after("viewers connect at"),
            admin: process.address_after("admin at"),
            process,
        }
    }

    /// Sends a GET request, and leaves the response unread.
    pub fn open(&self, path: &str, headers: &[&str]) -> Stream {
        send_request(self.address, &format!("GET {path}"), headers, "")
    }

    pub fn get(&self, path: &str) -> Response {
        self.get_with(path, &[])
    }

    pub fn get_with(&self, path: &str, headers: &[&str]) -> Response {
        self.open(path, headers).response()
    }

    /// Sends a GET request with this Host header.
    pub fn get_at(&self, host: &str, path: &str) -> Response {
        Stream::raw(
            self.address,
            &format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n"),
        )
        .response()
    }

    pub fn range(&self, path: &str, span: Range<u64>) -> Response {
        self.get_with(
            path,
            &[&format!("Range: bytes={}-{}", span.start, span.end - 1)],
        )
    }

    pub fn send(&self, request: &str, headers: &[&str], body: &str) -> Response {
        send_request(self.address, request, headers, body).response()
    }

    pub fn purge(&self, json: &str) -> Response {
        send_request(self.admin, "POST /v1/purge", &[TOKEN], json).response()
    }

    /// How often a miss has taken a second choice for this reason.
    pub fn fallbacks(&self, reason: &str) -> u64 {
        self.metric(&format!("fallbacks_total{{reason=\"{reason}\"}}"))
    }

    pub fn status(&self) -> serde_json::Value {
        send_request(self.admin, "GET /v1/status", &[TOKEN], "")
            .response()
            .json()
    }

    /// Returns the sum of all series that start with `spancast_` followed by `name`.
    pub fn metric(&self, name: &str) -> u64 {
        self.metrics([name])[0]
    }

    /// Like `metric`, for several names in one scrape.
    pub fn metrics<const N: usize>(&self, names: [&str; N]) -> [u64; N] {
        self.real_metrics(names).map(|sum| sum as u64)
    }

    /// Like `metrics`, without truncating the sums to integers.
    pub fn real_metrics<const N: usize>(&self, names: [&str; N]) -> [f64; N] {
        let text = send_request(self.admin, "GET /metrics", &[], "")
            .response()
            .text();
        names.map(|name| {
            let matching = text.lines().filter(|line| {
                line.strip_prefix("spancast_")
                    .is_some_and(|series| series.starts_with(name))
            });
            let values =
                matching.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
            values.reduce(|a, b| a + b).expect("no such metric")
        })
    }

    pub fn wait_for_fills(&self) {
        eventually("the fills end", || self.metric("fills_active") == 0);
    }

    /// Waits until `count` viewers are connected, and the node has had time to read their requests.
    pub fn wait_for_viewers(&self, count: u64) {
        eventually("the viewers connect", || {
            self.metric("connections ") >= count
        });
        super::crowd(8, |_| {
            self.get("/.well-known/spancast/ping").expect(204).status
        });
    }
}
