//! Builds settings from the command line, the environment and the config file. A flag overrides a
//! variable, which overrides the file. A route's own table overrides all three.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Error, Result, bail, ensure};
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Args, Command, FromArgMatches};
use toml::de::{DeTable, DeValue};

use super::file::{ConfigFile, ROUTE, flag_named, names_of};
use super::manager::ManagerSettings;
use super::node::NodeSettings;
use super::route::{ANSWER_HEADING, ORIGIN_HEADING, RouteSettings, RouteTable};
use super::warnings::about_value;

const MAX_ROUTES: usize = 1000;
/// The settings that a reload applies, besides those of routes.
const RELOADED: [&str; 4] = ["tls_cert", "tls_key", "https_redirect", "trusted_proxy"];

/// The sources of a server's settings. It holds the arguments after the subcommand's name, and
/// reads the environment and the config file anew on each use, which is how a reload works.
#[derive(Clone)]
pub struct Layers(pub Vec<OsString>);

/// The clap command that parses the settings `T`.
pub fn command<T: Args>(name: &'static str) -> Command {
    // Without this, clap would describe the command by the doc comment of a settings struct.
    let command = T::augment_args(Command::new(name)).about(
        "Every flag can also be set by an environment variable, or by a key in the --config file",
    );
    command
        .long_about(None)
        .bin_name(format!("spancast {name}"))
        .no_binary_name(true)
}

/// The environment variable for a flag or a config key.
fn variable_of(name: &str) -> String {
    format!("SPANCAST_{}", name.replace('-', "_").to_uppercase())
}

/// Tells whether a reload applies a change to `flag`.
pub fn is_reloaded(flag: &Arg, route: &Command) -> bool {
    RELOADED.contains(&flag.get_id().as_str())
        || route
            .get_arguments()
            .any(|other| other.get_id() == flag.get_id())
}

/// Lets each flag be set by its environment variable or, if that is not set, by an alias's.
fn with_variables(command: Command) -> Command {
    command.mut_args(|flag| {
        let variable = names_of(&flag)
            .map(variable_of)
            .find(|variable| std::env::var_os(variable).is_some_and(|value| !value.is_empty()))
            .unwrap_or_else(|| variable_of(flag.get_long().unwrap_or_default()));
        // Compose files and templates use an empty variable to mean an unset one.
        let is_empty = std::env::var_os(&variable).is_some_and(|value| value.is_empty());
        let flag = flag.ignore_case(true);
        if is_empty {
            return flag;
        }
        flag.env(variable).hide_env_values(true)
    })
}

fn raw_values(matches: &ArgMatches, flag: &Arg) -> Vec<OsString> {
    match matches.try_get_raw(flag.get_id().as_str()) {
        Ok(Some(values)) => values.map(Into::into).collect(),
        _ => Vec::new(),
    }
}

/// The warnings about the values of `flags`. `place` says where a key was set, if that is known.
fn warnings_in<'a>(
    matches: &ArgMatches,
    flags: impl Iterator<Item = &'a Arg>,
    place: impl Fn(&Arg) -> Option<String>,
) -> Vec<String> {
    let mut warnings = Vec::new();
    for flag in flags {
        for value in raw_values(matches, flag) {
            if let Some(warning) = about_value(flag, &value.to_string_lossy()) {
                let place = place(flag).map(|place| place + ", ").unwrap_or_default();
                warnings.push(format!("{place}key \"{}\": {warning}", flag.get_id()));
            }
        }
    }
    warnings.dedup();
    warnings
}

/// The file and line at which `table` sets a flag.
fn place_of(flag: &Arg, file: &ConfigFile, table: &DeTable) -> Option<String> {
    let is_flag = |key: &str| names_of(flag).any(|name| name == key.replace('_', "-"));
    let key = table.keys().find(|key| is_flag(key.get_ref()))?;
    Some(file.line_at(key.span().start))
}

impl Layers {
    /// The path of the config file, which is needed before the other flags can be parsed.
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

    /// Adds the config file's line and key to an error that was caused by a setting in the file.
    pub fn locate(&self, error: Error) -> Error {
        let message = format!("{error:#}");
        let is_overridden = |key: &str| {
            let flag = format!("--{}", key.replace('_', "-"));
            self.0
                .iter()
                .any(|argument| argument.to_string_lossy().split('=').next() == Some(&flag))
                || std::env::var_os(variable_of(key)).is_some_and(|value| !value.is_empty())
        };
        let Some(path) = self.file() else {
            return error;
        };
        let is_located = message.starts_with(&format!("{}, line", path.display()));
        if !is_located
            && let Ok(file) = ConfigFile::read(&path)
            && let Some(located) = file.locate(&message, is_overridden)
        {
            return Error::msg(located);
        }
        error
    }

    pub fn manager(&self) -> Result<ManagerSettings> {
        let mut command = with_variables(command::<ManagerSettings>("manager"));
        if let Some(file) = self.file().as_deref().map(ConfigFile::read).transpose()? {
            command = file.apply(&file.table()?, command, None)?;
        }
        let matches = command.try_get_matches_from(&self.0)?;
        Ok(ManagerSettings::from_arg_matches(&matches)?)
    }

    pub fn node(&self) -> Result<NodeSettings> {
        let file = self.file().as_deref().map(ConfigFile::read).transpose()?;
        let mut top = match &file {
            Some(file) => file.table()?,
            None => DeTable::default(),
        };
        let tables = top.remove(ROUTE);
        let mut serve = with_variables(command::<NodeSettings>("serve"));
        if let Some(file) = &file {
            serve = file.apply(&top, serve, None)?;
        }
        let matches = serve.clone().try_get_matches_from(&self.0)?;
        let mut settings = NodeSettings::from_arg_matches(&matches)?;
        settings.value_warnings = warnings_in(&matches, serve.get_arguments(), |flag| {
            let is_from_file =
                matches.value_source(flag.get_id().as_str()) == Some(ValueSource::DefaultValue);
            place_of(flag, file.as_ref().filter(|_| is_from_file)?, &top)
        });
        let route = command::<RouteSettings>(ROUTE);
        let fixed = serve
            .get_arguments()
            .filter(|flag| !is_reloaded(flag, &route));
        settings.needs_restart = fixed
            .map(|flag| (flag.get_id().to_string(), raw_values(&matches, flag)))
            .collect::<BTreeMap<_, _>>();

        let Some((file, tables)) = file.as_ref().zip(tables.as_ref()) else {
            return Ok(settings);
        };
        let tables = match tables.get_ref() {
            DeValue::Array(tables) => tables.iter().collect(),
            _ => vec![tables],
        };
        for table in tables {
            let place = file.line_at(table.span().start);
            ensure!(
                settings.tables.len() < MAX_ROUTES,
                "{place}: the maximum is {MAX_ROUTES} routes"
            );
            let DeValue::Table(table) = table.get_ref() else {
                bail!(
                    "{place}, key {ROUTE:?}: a route is a table, which begins with the line [[{ROUTE}]]"
                );
            };
            let (route, warnings) = read_route(file, table, &serve, &matches)?;
            settings.value_warnings.extend(warnings);
            settings.tables.push(RouteTable {
                location: Some(place),
                ..route
            });
        }
        Ok(settings)
    }
}

/// Reads a `[[route]]` table, and returns it with the warnings about its own values. A route inherits
/// the top-level settings that it omits, except those about another origin or response than its own.
fn read_route(
    file: &ConfigFile,
    table: &DeTable,
    serve: &Command,
    top: &ArgMatches,
) -> Result<(RouteTable, Vec<String>)> {
    let route = file.apply(table, command::<RouteTable>(ROUTE), Some(serve))?;
    let own_keys: Vec<_> = table
        .keys()
        .filter_map(|key| Some(flag_named(&route, key.get_ref())?.get_id().to_string()))
        .collect();
    let has = |key: &str| own_keys.iter().any(|own| own == key);
    let has_other_origin = has("origin") && top.contains_id("origin");
    let has_other_response =
        has("origin") || has("redirect") || has("respond") || has("respond_status");
    let mut route = route.mut_args(|flag| {
        let describes_other = match flag.get_help_heading() {
            Some(ORIGIN_HEADING) => has_other_origin,
            Some(ANSWER_HEADING) => has_other_response && flag.get_id() != "redirect_status",
            _ => false,
        };
        let is_own = flag.get_id() == "name" || has(flag.get_id().as_str());
        let flag = flag.ignore_case(true);
        if is_own || describes_other {
            return flag;
        }
        let inherited = raw_values(top, &flag);
        if inherited.is_empty() {
            return flag;
        }
        flag.default_values(inherited)
    });
    let matches = route.try_get_matches_from_mut([""; 0])?;
    let own_flags = route
        .get_arguments()
        .filter(|flag| has(flag.get_id().as_str()));
    let warnings = warnings_in(&matches, own_flags, |flag| place_of(flag, file, table));
    let route = RouteTable::from_arg_matches(&matches).context("cannot read a route")?;
    Ok((RouteTable { own_keys, ..route }, warnings))
}

/// Guesses whether a config file is a manager's: it has more manager keys than node keys.
pub fn is_for_a_manager(path: &Path) -> Result<bool> {
    let file = ConfigFile::read(path)?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alias_works_as_a_flag_and_as_a_key() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("manager.toml");
        let alpha = |text: &str, flags: &[&str]| {
            std::fs::write(&path, text).unwrap();
            let mut arguments = vec!["--config".into(), path.clone().into()];
            arguments.extend(flags.iter().map(OsString::from));
            Layers(arguments).manager().map(|settings| settings.alpha)
        };
        assert_eq!(alpha("delay_weight = 0.5", &[]).unwrap(), 0.5);
        assert_eq!(alpha("alpha = 0.5", &["--delay-weight=1"]).unwrap(), 1.0);
        assert!(alpha("alpha = 0.5\ndelay_weight = 0.6", &[]).is_err());
    }
}
