//! The real binary between scripted origins and strict viewers, all on loopback.

#![allow(clippy::unwrap_used, reason = "a panic is how a test's helper fails")]

mod cli;
mod cluster;
mod cluster_faults;
mod cluster_purge;
mod collapsing;
mod disk;
mod freshness;
mod harness;
mod limits;
mod live;
mod memory;
mod model;
mod proxying;
mod purge;
mod ranges;
mod security;
mod steering;
mod trouble;
mod versions;
