//! Makes settings of a command line, the environment and a file. Flag beats variable beats file, and
//! a route's table beats all three.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, bail, ensure};
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use toml::de::{DeTable, DeValue};

use super::file::{File, ROUTE, flag_named};
use super::route::{ORIGIN_HEADING, RouteSettings, RouteTable};
use super::{ManagerSettings, NodeSettings};

const MAX_ROUTES: usize = 1000;
/// What a reload changes, beside the routes.
const RELOADED: [&str; 3] = ["tls_cert", "tls_key", "trusted_proxy"];

/// The arguments after a command's name. They can be read again, with the file as it is by then.
#[derive(Clone)]
pub struct Layers(pub Vec<OsString>);

pub fn command<T: Args>(name: &'static str) -> Command {
    // The derive would take the text of the last struct that it flattens.
    let command = T::augment_args(Command::new(name))
        .about("Every flag is also a variable, and a key in the --config file");
    command
        .long_about(None)
        .bin_name(format!("spancast {name}"))
        .no_binary_name(true)
}

/// `name` is a flag's or a key's.
fn variable_of(name: &str) -> String {
    format!("SPANCAST_{}", name.replace('-', "_").to_uppercase())
}

pub fn is_reloaded(flag: &Arg, route: &Command) -> bool {
    RELOADED.contains(&flag.get_id().as_str())
        || route
            .get_arguments()
            .any(|other| other.get_id() == flag.get_id())
}

fn with_variables(command: Command) -> Command {
    command.mut_args(|flag| {
        let variable = variable_of(flag.get_long().unwrap_or_default());
        // Compose files and templates set variables to nothing when they mean them unset.
        let is_empty = std::env::var_os(&variable).is_some_and(|value| value.is_empty());
        if is_empty {
            flag
        } else {
            flag.env(variable).hide_env_values(true)
        }
        .ignore_case(true)
    })
}

fn raw(matches: &ArgMatches, flag: &Arg) -> Vec<OsString> {
    matches
        .try_get_raw(flag.get_id().as_str())
        .ok()
        .flatten()
        .into_iter()
        .flatten()
        .map(Into::into)
        .collect()
}

impl Layers {
    pub fn file(&self) -> Option<PathBuf> {
        let named = |(position, argument): (usize, &OsString)| match argument.to_str()? {
            "--config" => self.0.get(position + 1).cloned(),
            other => other.strip_prefix("--config=").map(OsString::from),
        };
        let path = self
            .0
            .iter()
            .enumerate()
            .find_map(named)
            .or_else(|| std::env::var_os("SPANCAST_CONFIG"));
        path.filter(|path| !path.is_empty()).map(PathBuf::from)
    }

    /// Adds the file's line and key to an error that comes of using the settings.
    pub fn locate(&self, error: Error) -> Error {
        let complaint = format!("{error:#}");
        let is_overridden = |key: &str| {
            let flag = format!("--{}", key.replace('_', "-"));
            self.0
                .iter()
                .any(|argument| argument.to_string_lossy().split('=').next() == Some(&flag))
                || std::env::var_os(variable_of(key)).is_some_and(|value| !value.is_empty())
        };
        let file = self
            .file()
            .filter(|path| !complaint.starts_with(&format!("{}, line", path.display())));
        file.and_then(|path| File::read(&path).ok()?.locate(&complaint, is_overridden))
            .map_or(error, Error::msg)
    }

    pub fn manager(&self) -> Result<ManagerSettings> {
        let mut command = with_variables(command::<ManagerSettings>("manager"));
        if let Some(file) = self.file().as_deref().map(File::read).transpose()? {
            command = file.apply(&file.table()?, command, None)?;
        }
        Ok(ManagerSettings::from_arg_matches(
            &command.try_get_matches_from(&self.0)?,
        )?)
    }

    pub fn node(&self) -> Result<NodeSettings> {
        let file = self.file().as_deref().map(File::read).transpose()?;
        let mut top = file
            .as_ref()
            .map(File::table)
            .transpose()?
            .unwrap_or_default();
        let (tables, mut serve) = (
            top.remove(ROUTE),
            with_variables(command::<NodeSettings>("serve")),
        );
        if let Some(file) = &file {
            serve = file.apply(&top, serve, None)?;
        }
        let matches = serve.clone().try_get_matches_from(&self.0)?;
        let mut settings = NodeSettings::from_arg_matches(&matches)?;
        let route = command::<RouteSettings>(ROUTE);
        let fixed = serve
            .get_arguments()
            .filter(|flag| !is_reloaded(flag, &route));
        settings.fixed = fixed
            .map(|flag| (flag.get_id().to_string(), raw(&matches, flag)))
            .collect::<BTreeMap<_, _>>();

        let Some((file, tables)) = file.as_ref().zip(tables.as_ref()) else {
            return Ok(settings);
        };
        let tables = match tables.get_ref() {
            DeValue::Array(tables) => tables.iter().collect(),
            _ => vec![tables],
        };
        for table in tables {
            let place = file.place(table.span().start);
            ensure!(
                settings.tables.len() < MAX_ROUTES,
                "{place}: the most is {MAX_ROUTES} routes"
            );
            let DeValue::Table(table) = table.get_ref() else {
                bail!(
                    "{place}, key {ROUTE:?}: a route is a table, which begins with the line [[{ROUTE}]]"
                );
            };
            settings.tables.push(RouteTable {
                place: Some(place),
                ..read_route(file, table, &serve, &matches)?
            });
        }
        Ok(settings)
    }
}

/// A route takes from the top level what it leaves out, except what describes another origin.
fn read_route(
    file: &File,
    table: &DeTable,
    serve: &Command,
    top: &ArgMatches,
) -> Result<RouteTable> {
    let has_other_origin = table.contains_key("origin") && top.contains_id("origin");
    let route = file.apply(table, command::<RouteTable>(ROUTE), Some(serve))?;
    let own: Vec<_> = table
        .keys()
        .filter_map(|key| Some(flag_named(&route, key.get_ref())?.get_id().clone()))
        .collect();
    let route = route.mut_args(|flag| {
        let is_of_other = has_other_origin && flag.get_help_heading() == Some(ORIGIN_HEADING);
        let is_own = flag.get_id() == "name" || own.contains(flag.get_id());
        let inherited = if is_own || is_of_other {
            Vec::new()
        } else {
            raw(top, &flag)
        };
        if inherited.is_empty() {
            flag
        } else {
            flag.default_values(inherited)
        }
        .ignore_case(true)
    });
    RouteTable::from_arg_matches(&route.try_get_matches_from([""; 0])?)
        .context("cannot read a route")
}

/// Whether more of a file's keys are a manager's alone than a node's alone.
pub fn is_for_a_manager(path: &Path) -> Result<bool> {
    let file = File::read(path)?;
    let table = file.table()?;
    let known = |command: Command| {
        table
            .keys()
            .filter(|key| flag_named(&command, key.get_ref()).is_some())
            .count()
    };
    Ok(!table.contains_key(ROUTE)
        && known(command::<ManagerSettings>("")) > known(command::<NodeSettings>("")))
}
