//! A manager and its nodes.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{Node, Origin, Process, Relay, Response, TOKEN, ask, eventually, spancast};

/// Deadlines that an unoptimised binary on a busy machine still meets.
const UNHURRIED: &str = "--query-deadline-min 5s --query-deadline-max 5s";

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
        ask(self.address, &format!("GET {path}"), &[TOKEN], "").response()
    }

    pub fn purge(&self, json: &str) -> Response {
        ask(self.address, "POST /v1/purge", &[TOKEN], json).response()
    }
}

pub struct Cluster {
    pub manager: Manager,
    /// Nodes reach the manager through this, so it keeps its address when it restarts.
    pub door: Relay,
    pub home: TempDir,
    origin: String,
}

impl Cluster {
    pub fn before(origin: &Origin) -> Self {
        Self::with(origin, "")
    }

    pub fn with(origin: &Origin, flags: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        let manager = Manager::spawn(&mut spancast(&format!(
            "manager --listen 0 --state {}/state {flags}",
            home.path().display()
        )));
        Self {
            door: Relay::to(manager.address),
            manager,
            home,
            origin: origin.url.clone(),
        }
    }

    /// Starts another manager process, on the folder `state`.
    pub fn restart_manager(&mut self, state: &str) {
        self.restart_manager_with(state, "");
    }

    pub fn restart_manager_with(&mut self, state: &str, flags: &str) {
        self.manager.process.kill();
        self.manager = Manager::spawn(&mut spancast(&format!(
            "manager --listen 0 --state {}/{state} {flags}",
            self.home.path().display()
        )));
        self.door.aim(self.manager.address);
    }

    pub fn command(&self, name: &str, flags: &str) -> Command {
        let manager = if flags.contains("--manager") {
            String::new()
        } else {
            format!("--manager http://{}", self.door.address)
        };
        let deadlines = if flags.contains("--query-deadline") {
            ""
        } else {
            UNHURRIED
        };
        let timeout = if flags.contains("--peer-timeout") {
            ""
        } else {
            "--peer-timeout 5s"
        };
        Node::command(
            &self.origin,
            &format!(
                "--name {name} --peer-listen 0 --threads 1 {manager} {deadlines} {timeout} {flags}"
            ),
        )
    }

    pub fn node(&self, name: &str, flags: &str) -> Node {
        Node::spawn(&mut self.command(name, flags))
    }

    /// Nodes a, b, c and so on, once they are in one tree.
    pub fn form<const N: usize>(&self, flags: &str) -> [Node; N] {
        let nodes = std::array::from_fn(|index| self.node(&"abcdefgh"[index..=index], flags));
        self.settle(N);
        nodes
    }

    pub fn topology(&self) -> Value {
        self.manager.get("/v1/topology").expect(200).json()
    }

    #[track_caller]
    pub fn settle(&self, count: usize) {
        eventually("a tree that every node has taken", || {
            let topology = self.topology();
            let (nodes, links) = (
                topology["nodes"].as_array().unwrap(),
                topology["tree"].as_array().unwrap(),
            );
            let is_settled = |node: &Value| {
                node["epoch"] == topology["epoch"]
                    && node["links"].as_object().unwrap().len() == count - 1
            };
            nodes.len() == count && links.len() == count - 1 && nodes.iter().all(is_settled)
        });
    }
}
