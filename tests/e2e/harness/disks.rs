//! A node that keeps its disks from one start to the next, and the files on them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{Node, Origin, eventually};

/// A temporary folder that holds a folder for each disk.
pub struct Disks(TempDir);

impl Disks {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// The flags for the disks that `names` has a letter for.
    pub fn flags(&self, names: &str) -> String {
        let flag = |name: char| format!("--disk {} ", self.path(&name.to_string()).display());
        names.chars().map(flag).collect()
    }

    /// Starts a node with little memory, and disks of 64 MiB unless `flags` say otherwise.
    pub fn node(&self, origin: &Origin, names: &str, flags: &str) -> Node {
        let mut command = Node::command(&origin.url, &(self.flags(names) + flags));
        command.envs([
            ("SPANCAST_DISK_SIZE", "64MiB"),
            ("SPANCAST_MEMORY", "4MiB"),
            ("SPANCAST_DRAIN_DELAY", "0s"),
        ]);
        Node::spawn(&mut command)
    }

    /// Every file under a path, sorted.
    pub fn files(&self, name: &str) -> Vec<PathBuf> {
        files_under(&self.path(name))
    }

    /// The bytes that the files under a path take on their volume.
    pub fn allocated(&self, name: &str) -> u64 {
        let files = self.files(name).into_iter();
        files
            .flat_map(fs::metadata)
            .map(|file| file.blocks() * 512)
            .sum()
    }
}

pub fn files_under(path: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(path).into_iter().flatten().flatten() {
        if entry.path().is_dir() {
            files.extend(files_under(&entry.path()));
        } else {
            files.push(entry.path());
        }
    }
    files.sort();
    files
}

impl Node {
    /// Stops the node as SIGTERM does, and waits for it to exit.
    pub fn stop(mut self) {
        self.process.signal(Signal::SIGTERM);
        assert_eq!(self.process.exit_code(), Some(0));
    }

    /// Waits until `bytes` of slices have been written to disk, along with their heads.
    #[track_caller]
    pub fn wait_for_writes(&self, bytes: u64) {
        eventually("the writes", || self.metric("disk_written_bytes") >= bytes);
    }

    /// Waits for `bytes` of writes, and kills the node.
    #[track_caller]
    pub fn crash_after(mut self, bytes: u64) {
        self.wait_for_writes(bytes);
        self.process.kill();
    }
}
