//! The command line, one file a subcommand.

mod demo;
mod get;
mod manager;
mod plan;
mod purge;
mod serve;
mod signals;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser};

use crate::config::{ManagerSettings, NodeSettings, with_variables_and_file};

#[derive(Parser)]
#[command(name = "spancast", version, about, propagate_version = true)]
enum Command {
    /// Run an origin, a manager and three nodes in one process, and print what to try
    Demo(demo::Arguments),
    /// Run a node: alone, a caching reverse proxy; with a manager, a member of a cluster
    Serve(Box<NodeSettings>),
    /// Run the manager, which keeps a cluster's tree, purges and steering
    Manager(Box<ManagerSettings>),
    /// Download from the nearest node, and resume on another if it fails
    Get(get::Arguments),
    /// Compute the tree and its tables from a CSV of round trips
    Plan(plan::Arguments),
    /// Purge a URL, a prefix or a tag from a node or a whole cluster
    Purge(purge::Arguments),
}

/// Runs the `spancast` program with the process's arguments.
pub fn main() -> ExitCode {
    match parse().and_then(run) {
        Ok(code) => code,
        // As in `spancast plan net.csv | head`.
        Err(error) if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn parse() -> Result<Command> {
    let (mut program, arguments) = (Command::command(), std::env::args_os().collect::<Vec<OsString>>());
    if let Some(name @ ("serve" | "manager")) = arguments.get(1).and_then(|name| name.to_str())
        && let Some(command) = program.find_subcommand_mut(name)
    {
        *command = with_variables_and_file(command.clone(), &arguments[2..])?;
    }
    Ok(Command::from_arg_matches(&program.get_matches_from(arguments))?)
}

fn run(command: Command) -> Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Demo(arguments) => demo::run(arguments).await?,
            Command::Serve(settings) => serve::run(*settings).await?,
            Command::Manager(settings) => manager::run(*settings).await?,
            Command::Get(arguments) => get::run(arguments).await?,
            Command::Plan(arguments) => plan::run(&arguments)?,
            Command::Purge(arguments) => return purge::run(arguments).await,
        }
        Ok(ExitCode::SUCCESS)
    });
    // Without waiting for a name lookup or a disk that hangs.
    runtime.shutdown_background();
    outcome
}
