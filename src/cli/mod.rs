//! The command line, with one file for each subcommand.

mod admin_client;
mod check;
mod demo;
mod get;
mod location;
mod manager;
mod measurements;
mod plan;
mod prefetch;
mod purge;
mod serve;
mod sign;
mod signals;
mod sim;
mod spellings;
mod status;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::config::Layers;

/// A subcommand. The doc comment of each variant is its help text.
#[derive(Parser)]
#[command(name = "spancast", version, about)]
enum Command {
    /// Run an origin, a manager and three nodes in one process, and print what to try
    Demo(demo::Arguments),
    /// Run a node: a caching reverse proxy, on its own or in a cluster
    Serve,
    /// Run a cluster's manager, which builds the tree, distributes purges, steers clients and
    /// serves the status page
    Manager,
    /// Test a node's or a manager's configuration without starting it
    Check(check::Arguments),
    /// Print the status of a node or a whole cluster
    Status(status::Arguments),
    /// Purge a URL, a prefix or a tag from a node or a whole cluster
    Purge(purge::Arguments),
    /// Warm the caches of nodes with files, or with whole HLS and DASH streams
    Prefetch(prefetch::Arguments),
    /// Create a signed URL for one file, or for a whole stream
    Sign(sign::Arguments),
    /// Download from the nearest node, and resume on another if it fails
    Get(get::Arguments),
    /// Compute the tree and its routing tables from a CSV of round-trip times
    Plan(plan::Arguments),
    /// Replay a trace, simulate a cluster, or rerun a paper's experiment
    #[command(subcommand)]
    Sim(sim::Command),
}

/// Runs the `spancast` program with the process's arguments.
pub fn main() -> ExitCode {
    let error = match run() {
        Ok(code) => return code,
        Err(error) => error,
    };
    if let Some(usage) = error.downcast_ref::<clap::Error>() {
        usage.exit();
    }
    // A closed pipe is not a failure, as in `spancast plan net.csv | head`.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "error: {error:#}");
    ExitCode::FAILURE
}

/// Parses the command line. The flags of `serve` and `manager` are left to [`Layers`], which merges
/// them with the config file.
fn parse() -> (Command, Layers) {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let (name, layers) = match &arguments[..] {
        [help, name] if help == "help" => (name.to_str(), Layers(vec!["--help".into()])),
        [name, rest @ ..] => (name.to_str(), Layers(rest.to_vec())),
        [] => (None, Layers(Vec::new())),
    };
    match name {
        Some("serve") => (Command::Serve, layers),
        Some("manager") => (Command::Manager, layers),
        _ => (Command::parse(), layers),
    }
}

fn run() -> Result<ExitCode> {
    let (command, layers) = parse();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Demo(arguments) => demo::run(arguments).await?,
            Command::Serve => serve::run(&layers).await?,
            Command::Manager => manager::run(&layers).await?,
            Command::Check(arguments) => check::run(arguments)?,
            Command::Status(arguments) => status::run(arguments).await?,
            Command::Purge(arguments) => return purge::run(arguments).await,
            Command::Prefetch(arguments) => prefetch::run(arguments).await?,
            Command::Sign(arguments) => sign::run(&arguments)?,
            Command::Get(arguments) => get::run(arguments).await?,
            Command::Plan(arguments) => plan::run(&arguments)?,
            Command::Sim(command) => sim::run(command)?,
        }
        Ok(ExitCode::SUCCESS)
    });
    // Dropping the runtime would wait for a DNS lookup or a disk operation that hangs.
    runtime.shutdown_background();
    outcome
}
