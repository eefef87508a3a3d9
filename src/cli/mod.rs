//! The command line, one file a subcommand.

mod check;
mod demo;
mod get;
mod location;
mod manager;
mod measurements;
mod operator;
mod plan;
mod prefetch;
mod purge;
mod serve;
mod sign;
mod signals;
mod sim;
mod status;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::config::Layers;

#[derive(Parser)]
#[command(name = "spancast", version, about)]
enum Command {
    /// Run an origin, a manager and three nodes in one process, and print what to try
    Demo(demo::Arguments),
    /// Run a node: alone, a caching reverse proxy; with a manager, a member of a cluster
    Serve,
    /// Run the manager, which keeps a cluster's tree, purges, steering and status page
    Manager,
    /// Check a node's or a manager's settings as starting would, without starting
    Check(check::Arguments),
    /// Print how a node or a whole cluster is doing
    Status(status::Arguments),
    /// Purge a URL, a prefix or a tag from a node or a whole cluster
    Purge(purge::Arguments),
    /// Warm nodes with files, a list of them, or whole HLS and DASH streams
    Prefetch(prefetch::Arguments),
    /// Make a signed URL for one file, or for a whole stream
    Sign(sign::Arguments),
    /// Download from the nearest node, and resume on another if it fails
    Get(get::Arguments),
    /// Compute the tree and its tables from a CSV of round trips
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
    // As in `spancast plan net.csv | head`.
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "error: {error:#}");
    ExitCode::FAILURE
}

/// The servers' flags are left to [`Layers`], which reads them together with a file.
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
    // Without waiting for a name lookup or a disk that hangs.
    runtime.shutdown_background();
    outcome
}
