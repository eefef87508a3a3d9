//! `spancast check`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;

use crate::config::{Layers, is_for_a_manager};
use crate::{manager, node};

/// The kind of server that a config file is for.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Role {
    Node,
    Manager,
}

/// The arguments of `spancast check`.
#[derive(clap::Args)]
#[command(
    after_help = "Run it with the same environment variables, secrets and certificates as the server."
)]
pub struct Arguments {
    /// TOML config file to check
    #[arg(long, value_name = "FILE", env = "SPANCAST_CONFIG")]
    config: PathBuf,
    /// Kind of server that the file is for [default: guessed from its keys]
    #[arg(long, ignore_case = true)]
    role: Option<Role>,
    /// Flags that the server would be started with, besides --config
    #[arg(last = true)]
    flags: Vec<OsString>,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let config = arguments.config;
    let is_manager = match arguments.role {
        Some(role) => role == Role::Manager,
        None => is_for_a_manager(&config)?,
    };
    let mut flags = vec!["--config".into(), config.clone().into()];
    flags.extend(arguments.flags);
    let layers = Layers(flags);
    let mut out = io::stdout().lock();
    if is_manager {
        let settings = layers.manager()?;
        manager::check(&settings, &settings.security.secrets()?)
            .map_err(|error| layers.locate(error))?;
        writeln!(out, "{} is valid for a manager", config.display())?;
        return Ok(());
    }
    let settings = layers.node()?;
    let lines = node::check(&settings, &settings.security.secrets()?)
        .map_err(|error| layers.locate(error))?;
    writeln!(
        out,
        "{} is valid for a node, which serves",
        config.display()
    )?;
    for line in lines {
        writeln!(out, "{line}")?;
    }
    Ok(())
}
