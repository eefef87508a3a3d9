//! `spancast sim`.

mod network;
mod output;
mod paper;
mod trace;
mod values;

use anyhow::Result;

/// The subcommands of `spancast sim`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Replay a trace or a generated workload through eviction policies
    Trace(trace::Arguments),
    /// Simulate a cluster on a network, beside other ways to share caches
    Network(network::Arguments),
    /// Rerun a paper's experiment, and print our figures beside its own
    Paper(paper::Arguments),
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Trace(arguments) => trace::run(&arguments),
        Command::Network(arguments) => network::run(&arguments),
        Command::Paper(arguments) => paper::run(&arguments),
    }
}
