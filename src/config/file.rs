//! The TOML config file. Its keys are the names of flags, and its values become the defaults of
//! those flags, so that the command line and the environment override them.

use std::error::Error;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::error::{ContextKind, ContextValue};
use clap::{Arg, ArgAction, Command, ValueHint};
use toml::de::{DeTable, DeValue};

use super::nginx::key_for_directive;
use super::text::read_text;

const MAX_FILE_SIZE: u64 = 1 << 20;
/// The key of the `[[route]]` tables.
pub(super) const ROUTE: &str = "route";

/// The text of a config file, with what is needed to name a line in an error.
pub(super) struct ConfigFile {
    path: PathBuf,
    text: String,
    line_ends: Vec<usize>,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self> {
        let text = read_text(path, MAX_FILE_SIZE)?;
        Ok(Self {
            path: path.to_owned(),
            line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
            text,
        })
    }

    /// Names the file and the line at a byte offset, as in `node.toml, line 3`.
    pub fn line_at(&self, offset: usize) -> String {
        format!(
            "{}, line {}",
            self.path.display(),
            self.line_ends.partition_point(|&end| end < offset) + 1
        )
    }

    /// Parses the file. A syntax error gives the line, the key and a likely fix.
    pub fn table(&self) -> Result<DeTable<'_>> {
        let error = match DeTable::parse(&self.text) {
            Ok(table) => return Ok(table.into_inner()),
            Err(error) => error,
        };
        let offset = self
            .text
            .floor_char_boundary(error.span().map_or(0, |span| span.start));
        let line_start = self.text[..offset].rfind('\n').map_or(0, |end| end + 1);
        let line = self.text[line_start..].lines().next().unwrap_or_default();
        // The value is never shown, since it may be a secret in the wrong place.
        let is_key = |key: &&str| !key.is_empty() && key.chars().all(is_key_char);
        let key = line
            .split_once(['=', ':'])
            .map(|(key, _)| key.trim())
            .filter(is_key);
        let fix = if error.message().contains("duplicate") {
            "give a key once, with a list for several values"
        } else if let Some(counterpart) = line.split_whitespace().next().and_then(key_for_directive)
        {
            &format!(
                "a line reads key = \"value\", and this directive's counterpart is {counterpart}"
            )
        } else if line.contains(['“', '”', '‘', '’']) {
            "use straight quotes"
        } else if line.contains('\\') {
            "put a value with backslashes in single quotes"
        } else {
            "a line reads key = \"value\""
        };
        let key = key.map(|key| format!(", key {key:?}")).unwrap_or_default();
        Err(anyhow!(
            "{}{key}: {}; {fix}",
            self.line_at(offset),
            error.message().trim_end()
        ))
    }

    /// Rewrites an error message about flags in terms of this file's keys, and adds the line.
    /// Returns `None` unless the message names a setting that the file sets and nothing overrides.
    pub fn locate(&self, message: &str, is_overridden: impl Fn(&str) -> bool) -> Option<String> {
        let table = self.table().ok()?;
        let as_key = |name: &str| name.trim_start_matches('-').replace('-', "_");
        let names = message
            .split(|c| !is_key_char(c))
            .filter(|word| word.starts_with("--") || word.contains('_'));
        let mut keys = names.map(as_key).filter(|name| !is_overridden(name));
        let key = keys.find_map(|name| table.keys().find(|key| as_key(key.get_ref()) == name))?;
        let reword = |word: &str| {
            if word.starts_with("--") {
                as_key(word)
            } else {
                word.to_owned()
            }
        };
        let message: String = message
            .split_inclusive(|c| !is_key_char(c))
            .map(reword)
            .collect();
        Some(format!(
            "{}, key {:?}: {message}",
            self.line_at(key.span().start),
            key.get_ref()
        ))
    }

    /// Makes the values in `table` the defaults of the command's flags. For a route's table,
    /// `top_level` is the command whose keys belong at the top of the file.
    pub fn apply(
        &self,
        table: &DeTable,
        mut command: Command,
        top_level: Option<&Command>,
    ) -> Result<Command> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut seen = Vec::new();
        for (key, value) in entries {
            let context = || {
                format!(
                    "{}, key {:?}",
                    self.line_at(key.span().start),
                    key.get_ref()
                )
            };
            let flag = flag_for(&command, key.get_ref(), top_level).with_context(context)?;
            let values = self
                .values_for(flag, value.get_ref())
                .with_context(context)?;
            let id = flag.get_id().clone();
            if seen.contains(&id) {
                bail!("{}: it is given twice, under two spellings", context());
            }
            seen.push(id.clone());
            command = command.mut_arg(id, |flag| flag.default_values(values));
        }
        Ok(command)
    }

    /// Converts a key's value to flag values. They are checked here so that an error can name the
    /// line.
    fn values_for(&self, flag: &Arg, value: &DeValue) -> Result<Vec<OsString>> {
        let is_list = matches!(flag.get_action(), ArgAction::Append);
        if let DeValue::Table(entries) = value
            && flag.get_id() == "status_ttl"
        {
            let mut values = Vec::new();
            for (status, time) in entries {
                let text = format!("{}={}", status.get_ref(), text_of(time.get_ref())?);
                values.push(self.checked_value(flag, text)?);
            }
            return Ok(values);
        }
        let values: Vec<_> = match value {
            DeValue::Array(items) if is_list => items.iter().map(|item| item.get_ref()).collect(),
            DeValue::Array(_) => bail!("expected one value, found a list"),
            // As with a variable, an empty string means unset.
            DeValue::String(text) if text.is_empty() && flag.get_default_values().is_empty() => {
                Vec::new()
            }
            single => vec![single],
        };
        values
            .into_iter()
            .map(|value| self.checked_value(flag, text_of(value)?))
            .collect()
    }

    /// Runs one value through the flag's parser. A relative path is resolved against the config
    /// file's directory.
    fn checked_value(&self, flag: &Arg, text: String) -> Result<OsString> {
        let lone_flag = Arg::new("value")
            .long("value")
            .value_parser(flag.get_value_parser().clone())
            .value_delimiter(flag.get_value_delimiter())
            .ignore_case(true);
        if let Err(error) = Command::new("file")
            .arg(lone_flag)
            .try_get_matches_from(["file", &format!("--value={text}")])
        {
            match (error.source(), error.get(ContextKind::ValidValue)) {
                (Some(cause), _) => bail!("{cause}"),
                (_, Some(ContextValue::Strings(valid))) if !valid.is_empty() => {
                    bail!("expected one of {}", valid.join(", "))
                }
                _ => bail!("expected a value"),
            }
        }
        Ok(match flag.get_value_hint() {
            ValueHint::AnyPath if text != "-" => {
                self.path.parent().unwrap_or(&self.path).join(text).into()
            }
            _ => text.into(),
        })
    }
}

fn text_of(value: &DeValue) -> Result<String> {
    Ok(match value {
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(boolean) => boolean.to_string(),
        other => bail!(
            "expected a string, a number, true or false, found {}",
            other.type_str()
        ),
    })
}

fn is_key_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_' || c == '-'
}

/// The flags that can be set in a config file, with their long names.
fn keyed_flags(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    command
        .get_arguments()
        .filter_map(|flag| Some((flag.get_long().filter(|&long| long != "config")?, flag)))
}

/// A flag's long name, followed by its aliases.
pub(super) fn names_of(flag: &Arg) -> impl Iterator<Item = &str> {
    let aliases = flag.get_visible_aliases().unwrap_or_default();
    flag.get_long().into_iter().chain(aliases)
}

pub(super) fn flag_named<'a>(command: &'a Command, key: &str) -> Option<&'a Arg> {
    let name = key.replace('_', "-");
    keyed_flags(command)
        .map(|(_, flag)| flag)
        .find(|flag| names_of(flag).any(|other| other == name))
}

/// Finds the flag for a key, or fails with a suggestion.
fn flag_for<'a>(command: &'a Command, key: &str, top_level: Option<&Command>) -> Result<&'a Arg> {
    if let Some(flag) = flag_named(command, key) {
        return Ok(flag);
    }
    if top_level.is_some_and(|top_level| flag_named(top_level, key).is_some()) {
        bail!("it is a setting of the whole node; move it above the first [[{ROUTE}]]");
    }
    let name = key.replace('_', "-").to_lowercase();
    let allows_routes = top_level.is_none() && flag_named(command, "origin").is_some();
    if allows_routes
        && [
            "host",
            "prefix",
            "suffix",
            "regex",
            "rewrite",
            "strip-prefix",
        ]
        .contains(&&*name)
    {
        bail!("it is a setting of a route; put it under a line that reads [[{ROUTE}]]");
    }
    if flag_named(command, "origin").is_some()
        && let Some(counterpart) = key_for_directive(&name.replace('-', "_"))
    {
        bail!("unknown key; its counterpart here is {counterpart}");
    }
    let mut known: Vec<_> = keyed_flags(command).map(|(long, _)| long).collect();
    if allows_routes {
        known.push(ROUTE);
    }
    let scored = known
        .into_iter()
        .map(|long| (strsim::jaro_winkler(long, &name), long));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((similarity, long)) if similarity > 0.8 => {
            bail!("unknown key; did you mean \"{}\"?", long.replace('-', "_"))
        }
        _ => bail!(
            "unknown key; `spancast {} --help` lists them",
            top_level.unwrap_or(command).get_name()
        ),
    }
}
