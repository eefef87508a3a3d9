//! The real binary between scripted origins and strict viewers, all on loopback.

#![allow(clippy::unwrap_used, reason = "a panic is how a test's helper fails")]

mod cli;
mod cluster;
mod cluster_faults;
mod cluster_purge;
mod collapsing;
mod config;
mod disk;
mod disk_faults;
mod disk_invalidation;
mod disk_policy;
mod eviction;
mod failover;
mod fallbacks;
mod freshness;
mod harness;
mod limits;
mod live;
mod members;
mod memory;
mod model;
mod observing;
mod origin_errors;
mod placement;
mod placement_budget;
mod placement_chain;
mod placement_group;
mod prefetch;
mod protocols;
mod proxying;
mod purge;
mod ranges;
mod released;
mod routes;
mod security;
mod signing;
mod sim_network;
mod sim_trace;
mod steering;
mod versions;
