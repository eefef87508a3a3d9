//! Runs the binary. Servers listen on port 0, and their logs tell where.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::ops::Range;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Origin, Response, Stream, ask, eventually};

pub const SECRET: &str = "a-cluster-secret";
pub const TOKEN: &str = "Authorization: Bearer an-admin-token";

/// The binary with both secrets and nothing else in its environment. Arguments are split at spaces.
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

/// Runs a command to its end, and gives its output if it succeeds and its complaint if not.
pub fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    assert!(
        !text(&output.stderr).contains("panicked"),
        "{}",
        text(&output.stderr)
    );
    if output.status.success() {
        Ok(text(&output.stdout))
    } else {
        Err(text(&output.stderr))
    }
}

pub struct Process {
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let (lines, log) = (
            BufReader::new(child.stderr.take().unwrap()).lines(),
            Arc::<Mutex<String>>::default(),
        );
        let kept = log.clone();
        std::thread::spawn(move || {
            lines
                .map_while(Result::ok)
                .for_each(|line| *kept.lock().unwrap() += &(line + "\n"))
        });
        Self { child, log }
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn expect_log(&self, words: &str) {
        eventually(words, || self.log().contains(words));
    }

    /// The first address that follows `words` in the log.
    pub fn address_after(&self, words: &str) -> SocketAddr {
        self.expect_log(words);
        let log = self.log();
        let rest = &log[log.find(words).unwrap()..];
        rest[rest.find("127.0.0.1:").unwrap()..]
            .split([',', '\n', ' '])
            .next()
            .unwrap()
            .parse()
            .unwrap()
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
            eprintln!(
                "--- log\n{}",
                &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]
            );
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}

pub struct Node {
    pub process: Process,
    pub address: SocketAddr,
    pub admin: SocketAddr,
}

impl Node {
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

    pub fn open(&self, path: &str, lines: &[&str]) -> Stream {
        ask(self.address, &format!("GET {path}"), lines, "")
    }

    pub fn get(&self, path: &str) -> Response {
        self.get_with(path, &[])
    }

    pub fn get_with(&self, path: &str, lines: &[&str]) -> Response {
        self.open(path, lines).response()
    }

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

    pub fn send(&self, request: &str, lines: &[&str], body: &str) -> Response {
        ask(self.address, request, lines, body).response()
    }

    pub fn purge(&self, json: &str) -> Response {
        ask(self.admin, "POST /v1/purge", &[TOKEN], json).response()
    }

    pub fn status(&self) -> serde_json::Value {
        ask(self.admin, "GET /v1/status", &[TOKEN], "")
            .response()
            .json()
    }

    /// The sum of the series whose names, after `spancast_`, begin so.
    pub fn metric(&self, name: &str) -> u64 {
        self.metrics([name])[0]
    }

    /// Several such sums, from one scrape.
    pub fn metrics<const N: usize>(&self, names: [&str; N]) -> [u64; N] {
        self.real_metrics(names).map(|sum| sum as u64)
    }

    pub fn real_metrics<const N: usize>(&self, names: [&str; N]) -> [f64; N] {
        let text = ask(self.admin, "GET /metrics", &[], "").response().text();
        names.map(|name| {
            let lines = text.lines().filter(|line| {
                line.strip_prefix("spancast_")
                    .is_some_and(|it| it.starts_with(name))
            });
            let values = lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
            values.reduce(|a, b| a + b).expect("no such metric")
        })
    }

    pub fn wait_for_fills(&self) {
        eventually("the fills end", || self.metric("fills_active") == 0);
    }

    /// Waits until `count` viewers are connected, and the node has had a turn at their requests.
    pub fn wait_for_viewers(&self, count: u64) {
        eventually("the viewers connect", || {
            self.metric("connections ") >= count
        });
        super::crowd(8, |_| {
            self.get("/.well-known/spancast/ping").expect(204).status
        });
    }
}
