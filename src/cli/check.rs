//! `spancast check`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;

use crate::config::{Layers, is_for_a_manager};
use crate::{manager, node};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Role {
    Node,
    Manager,
}

#[derive(clap::Args)]
#[command(
    after_help = "It reads the same variables, secrets and certificates as the server would, so give it those too."
)]
pub struct Arguments {
    /// The TOML file
    #[arg(long, value_name = "FILE", env = "SPANCAST_CONFIG")]
    config: PathBuf,
    /// What the file is for [default: as its keys suggest]
    #[arg(long, ignore_case = true)]
    role: Option<Role>,
    /// Flags that the server would get beside the file
    #[arg(last = true)]
    flags: Vec<OsString>,
}

pub fn run(
    Arguments {
        config,
        role,
        flags,
    }: Arguments,
) -> Result<()> {
    let is_manager = role.map_or_else(
        || is_for_a_manager(&config),
        |role| Ok(role == Role::Manager),
    )?;
    let layers = Layers(
        ["--config".into(), config.clone().into()]
            .into_iter()
            .chain(flags)
            .collect(),
    );
    let mut out = io::stdout().lock();
    if is_manager {
        let settings = layers.manager()?;
        manager::check(&settings, &settings.security.secrets()?)
            .map_err(|error| layers.locate(error))?;
        return Ok(writeln!(
            out,
            "{} is valid for a manager",
            config.display()
        )?);
    }
    let settings = layers.node()?;
    let routes = node::check(&settings, &settings.security.secrets()?)
        .map_err(|error| layers.locate(error))?;
    writeln!(
        out,
        "{} is valid for a node, which serves",
        config.display()
    )?;
    Ok(routes
        .iter()
        .try_for_each(|route| writeln!(out, "  {route}"))?)
}
