//! spancast, a video CDN in one binary. Its interface is the command line and HTTP; the library
//! exports only the program's entry point.

mod cli;
mod client;
mod config;
mod eviction;
mod fetch;
#[cfg(test)]
mod fuzz;
mod http_cache;
mod manager;
mod node;
mod overlay;
mod placement;
mod plan;
mod sim;
mod store;
mod support;
mod telemetry;
mod wire;

pub use cli::main;
