//! A manager and its nodes.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Node, Origin, Process, Relay, Response, TOKEN, eventually, send_request, spancast};

/// Query deadlines that an unoptimised binary on a busy machine still meets.
const LONG_DEADLINES: &str = "--query-deadline-min 5s --query-deadline-max 5s";

/// Paths whose homes are the nodes named a, b and c, among nodes a to d of equal size.
pub const HOME_A: &str = "/title";
pub const HOME_B: &str = "/talk";
pub const HOME_C: &str = "/news";

/// A running `spancast manager`.
pub struct Manager {
    pub process: Process,
    pub address: SocketAddr,
}

impl Manager {
    pub fn spawn(command: &mut Command) -> Self {
        let process = Process::spawn(command);
        Self {
            address: process.address_after("manager at"),
            process,
        }
    }

    pub fn get(&self, path: &str) -> Response {
        send_request(self.address, &format!("GET {path}"), &[TOKEN], "").response()
    }

    pub fn purge(&self, json: &str) -> Response {
        send_request(self.address, "POST /v1/purge", &[TOKEN], json).response()
    }
}

/// A manager, and what is needed to start nodes that join it. The test owns the nodes.
pub struct Cluster {
    pub manager: Manager,
    /// The relay through which nodes reach the manager. Its address outlasts a manager's restart.
    pub relay: Relay,
    /// A temporary folder for the manager's state and the test's own files.
    pub home: TempDir,
    origin: String,
}

impl Cluster {
    /// Starts a manager with default settings, for nodes in front of `origin`.
    pub fn before(origin: &Origin) -> Self {
        Self::with(origin, "")
    }

    /// Like `before`, with `flags` for the manager.
    pub fn with(origin: &Origin, flags: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        let manager = Manager::spawn(&mut spancast(&format!(
            "manager --listen 0 --state {}/state {flags}",
            home.path().display()
        )));
        Self {
            relay: Relay::to(manager.address),
            manager,
            home,
            origin: origin.url.clone(),
        }
    }

    /// Kills the manager and starts a new one, whose state is the folder `state` under `home`.
    pub fn restart_manager(&mut self, state: &str) {
        self.restart_manager_with(state, "");
    }

    pub fn restart_manager_with(&mut self, state: &str, flags: &str) {
        self.manager.process.kill();
        self.manager = Manager::spawn(&mut spancast(&format!(
            "manager --listen 0 --state {}/{state} {flags}",
            self.home.path().display()
        )));
        self.relay.aim(self.manager.address);
    }

    /// Builds a node's command. `flags` may override the manager, query deadlines, detour and peer timeout.
    pub fn command(&self, name: &str, flags: &str) -> Command {
        let manager = if flags.contains("--manager") {
            String::new()
        } else {
            format!("--manager http://{}", self.relay.address)
        };
        let deadlines = if flags.contains("--query-deadline") {
            ""
        } else {
            LONG_DEADLINES
        };
        let timeout = if flags.contains("--peer-timeout") {
            ""
        } else {
            "--peer-timeout 5s"
        };
        // On a busy machine, a peer can seem further than an origin on loopback.
        let detour = if flags.contains("--detour") {
            ""
        } else {
            "--detour unlimited"
        };
        Node::command(
            &self.origin,
            &format!(
                "--name {name} --peer-listen 0 --threads 1 {manager} {deadlines} {timeout} {detour} {flags}"
            ),
        )
    }

    pub fn node(&self, name: &str, flags: &str) -> Node {
        Node::spawn(&mut self.command(name, flags))
    }

    /// Starts a node whose origin is another member.
    pub fn node_behind(&self, name: &str, shield: &Node) -> Node {
        Node::spawn(&mut Node::command(
            &format!("http://{}", shield.address),
            &format!(
                "--name {name} --peer-listen 0 --manager http://{}",
                self.relay.address
            ),
        ))
    }

    /// Starts nodes named a, b, c and so on, and waits until they form one tree.
    pub fn form<const N: usize>(&self, flags: &str) -> [Node; N] {
        let nodes = std::array::from_fn(|index| self.node(&"abcdefgh"[index..=index], flags));
        self.settle(N);
        nodes
    }

    pub fn topology(&self) -> Value {
        self.manager.get("/v1/topology").expect(200).json()
    }

    /// Waits until the tree has `count` nodes, each on the latest epoch and linked to all others.
    #[track_caller]
    pub fn settle(&self, count: usize) {
        eventually("a tree that every node has installed", || {
            let topology = self.topology();
            let nodes = topology["nodes"].as_array().unwrap();
            let links = topology["tree"].as_array().unwrap();
            let is_settled = |node: &Value| {
                node["epoch"] == topology["epoch"]
                    && node["links"].as_object().unwrap().len() == count - 1
            };
            nodes.len() == count && links.len() == count - 1 && nodes.iter().all(is_settled)
        });
    }
}
