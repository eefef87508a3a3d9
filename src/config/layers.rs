//! Flag beats variable beats file: the file's values become the flags' defaults.

use std::error::Error;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::error::{ContextKind, ContextValue};
use clap::{Arg, ArgAction, Command, ValueHint};
use toml::de::{DeTable, DeValue};

use super::text::read_text;

const MAX_FILE: u64 = 1 << 20;

/// Gives each flag of a command a `SPANCAST_*` variable, and a default from the file that
/// `--config` names. `arguments` are those after the command's name.
pub fn with_variables_and_file(command: Command, arguments: &[OsString]) -> Result<Command> {
    let command = command.mut_args(|flag| {
        let variable = format!("SPANCAST_{}", flag.get_long().unwrap_or_default().replace('-', "_").to_uppercase());
        // Compose files and templates set variables to nothing when they mean them unset.
        let is_empty = std::env::var_os(&variable).is_some_and(|value| value.is_empty());
        if is_empty { flag } else { flag.env(variable).hide_env_values(true) }.ignore_case(true)
    });
    let Some(path) = config_path(arguments) else { return Ok(command) };
    let text = read_text(&path, MAX_FILE)?;
    let place = |offset: usize| format!("{}, line {}", path.display(), text[..offset].matches('\n').count() + 1);
    let table = DeTable::parse(&text).map_err(|error| {
        anyhow!("{}: {}", place(error.span().map_or(0, |span| span.start)), error.message().trim_end())
    })?;
    table.get_ref().iter().try_fold(command, |command, (key, value)| {
        let context = || format!("{}, key {:?}", place(key.span().start), key.get_ref());
        let flag = flag_for(&command, key.get_ref()).with_context(context)?;
        let values = values_for(flag, value.get_ref(), &path).with_context(context)?;
        let id = flag.get_id().clone();
        Ok(command.mut_arg(id, |flag| flag.required(false).default_values(values)))
    })
}

fn config_path(arguments: &[OsString]) -> Option<PathBuf> {
    let named = |(position, argument): (usize, &OsString)| match argument.to_str()? {
        "--config" => arguments.get(position + 1).cloned(),
        other => other.strip_prefix("--config=").map(OsString::from),
    };
    let path = arguments.iter().enumerate().find_map(named).or_else(|| std::env::var_os("SPANCAST_CONFIG"));
    path.filter(|path| !path.is_empty()).map(PathBuf::from)
}

fn flag_for<'a>(command: &'a Command, key: &str) -> Result<&'a Arg> {
    let name = key.replace('_', "-");
    let flags =
        command.get_arguments().filter_map(|flag| Some((flag.get_long().filter(|&long| long != "config")?, flag)));
    let scored = flags.map(|(long, flag)| (strsim::jaro_winkler(long, &name.to_lowercase()), long, flag));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((_, long, flag)) if long == name => Ok(flag),
        Some((likeness, long, _)) if likeness > 0.8 => {
            bail!("unknown key; did you mean \"{}\"?", long.replace('-', "_"))
        }
        _ => bail!("unknown key; `spancast {} --help` lists them", command.get_name()),
    }
}

/// A key's values as the flag's text, checked here so that an error can name the line.
fn values_for(flag: &Arg, value: &DeValue, file: &Path) -> Result<Vec<OsString>> {
    let values: Vec<_> = match value {
        DeValue::Array(items) if matches!(flag.get_action(), ArgAction::Append) => {
            items.iter().map(|item| item.get_ref()).collect()
        }
        single => vec![single],
    };
    let checked = |value: &DeValue| {
        let text = match value {
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            other => bail!("expected a string or a number, found {}", other.type_str()),
        };
        let alone = Arg::new("value").long("value").value_parser(flag.get_value_parser().clone()).ignore_case(true);
        if let Err(error) = Command::new("file").arg(alone).try_get_matches_from(["file", &format!("--value={text}")]) {
            match (error.source(), error.get(ContextKind::ValidValue)) {
                (Some(cause), _) => bail!("{cause}"),
                (_, Some(ContextValue::Strings(valid))) if !valid.is_empty() => {
                    bail!("expected one of {}", valid.join(", "))
                }
                _ => bail!("expected a value"),
            }
        }
        Ok(match flag.get_value_hint() {
            ValueHint::AnyPath => file.parent().unwrap_or(file).join(text).into(),
            _ => text.into(),
        })
    };
    values.into_iter().map(checked).collect()
}
