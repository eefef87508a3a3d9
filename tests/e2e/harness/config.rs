//! A folder with a node's TOML file.

use std::path::PathBuf;

use tempfile::TempDir;

use super::{Node, Origin, eventually, run, spancast};

/// A temporary folder that holds `node.toml` and any files that it names.
pub struct Config(TempDir);

impl Config {
    pub fn new(text: impl AsRef<[u8]>) -> Self {
        let config = Self(tempfile::tempdir().unwrap());
        config.write("node.toml", text);
        config
    }

    /// A file whose top level has `origin`, and then `text`.
    pub fn before(origin: &Origin, text: &str) -> Self {
        Self::new(format!("origin = \"{}\"\n{text}", origin.url))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Replaces a file atomically.
    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path("new"), bytes).unwrap();
        std::fs::rename(self.path("new"), self.path(name)).unwrap();
    }

    pub fn start(&self) -> Node {
        Node::spawn(&mut spancast(&format!(
            "serve --listen 0 --admin-listen 0 --config {}",
            self.path("node.toml").display()
        )))
    }

    pub fn check(&self) -> Result<String, String> {
        run(&mut spancast(&format!(
            "check --config {}",
            self.path("node.toml").display()
        )))
    }

    /// Changes a file, and waits until the node has tried to reload it.
    pub fn change(&self, node: &Node, name: &str, bytes: impl AsRef<[u8]>) {
        let before = node.metric("config_reloads_total");
        self.write(name, bytes);
        eventually("a reload", || node.metric("config_reloads_total") > before);
    }
}
