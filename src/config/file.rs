//! The TOML file. Its keys are flags' names, and its values become those flags' defaults.

use std::error::Error;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::error::{ContextKind, ContextValue};
use clap::{Arg, ArgAction, Command, ValueHint};
use toml::de::{DeTable, DeValue};

use super::text::read_text;

const MAX_FILE: u64 = 1 << 20;
/// The key of the tables that each describe a route.
pub(super) const ROUTE: &str = "route";

pub(super) struct File {
    path: PathBuf,
    text: String,
    line_ends: Vec<usize>,
}

impl File {
    pub fn read(path: &Path) -> Result<Self> {
        let text = read_text(path, MAX_FILE)?;
        Ok(Self {
            path: path.to_owned(),
            line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
            text,
        })
    }

    pub fn place(&self, offset: usize) -> String {
        format!(
            "{}, line {}",
            self.path.display(),
            self.line_ends.partition_point(|&end| end < offset) + 1
        )
    }

    pub fn table(&self) -> Result<DeTable<'_>> {
        let error = match DeTable::parse(&self.text) {
            Ok(table) => return Ok(table.into_inner()),
            Err(error) => error,
        };
        let offset = self
            .text
            .floor_char_boundary(error.span().map_or(0, |span| span.start));
        let line = self.text[self.text[..offset].rfind('\n').map_or(0, |end| end + 1)..]
            .lines()
            .next()
            .unwrap_or_default();
        // The value is never shown, since it may be a secret in the wrong place.
        let is_key = |key: &&str| {
            !key.is_empty()
                && key
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
        };
        let key = line
            .split_once(['=', ':'])
            .map(|(key, _)| key.trim())
            .filter(is_key);
        let fix = match () {
            () if error.message().contains("duplicate") => {
                "give a key once, with a list for several values"
            }
            () if line.contains(['“', '”', '‘', '’']) => "use straight quotes",
            () if line.contains('\\') => "put a value with backslashes in single quotes",
            () => "a line reads key = \"value\"",
        };
        let key = key.map(|key| format!(", key {key:?}")).unwrap_or_default();
        Err(anyhow!(
            "{}{key}: {}; {fix}",
            self.place(offset),
            error.message().trim_end()
        ))
    }

    /// Rewords a complaint about flags for the file, if it names one that the file sets and `is_overridden` denies.
    pub fn locate(&self, complaint: &str, is_overridden: impl Fn(&str) -> bool) -> Option<String> {
        let (table, is_in_a_name) = (self.table().ok()?, |c: char| {
            c.is_ascii_alphanumeric() || "_-".contains(c)
        });
        let as_key = |name: &str| name.trim_start_matches('-').replace('-', "_");
        let names = complaint
            .split(|c| !is_in_a_name(c))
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
        let complaint: String = complaint
            .split_inclusive(|c| !is_in_a_name(c))
            .map(reword)
            .collect();
        Some(format!(
            "{}, key {:?}: {complaint}",
            self.place(key.span().start),
            key.get_ref()
        ))
    }

    /// Gives a command's flags the values in a table. `above` has the keys that belong at the top level.
    pub fn apply(
        &self,
        table: &DeTable,
        command: Command,
        above: Option<&Command>,
    ) -> Result<Command> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut seen = Vec::new();
        entries
            .into_iter()
            .try_fold(command, |command, (key, value)| {
                let context =
                    || format!("{}, key {:?}", self.place(key.span().start), key.get_ref());
                let flag = flag_for(&command, key.get_ref(), above).with_context(context)?;
                let values = self
                    .values_for(flag, value.get_ref())
                    .with_context(context)?;
                let id = flag.get_id().clone();
                if seen.contains(&id) {
                    bail!("{}: it is given twice, with - and with _", context());
                }
                seen.push(id.clone());
                Ok(command.mut_arg(id, |flag| flag.default_values(values)))
            })
    }

    /// A key's values as the flag's text, checked here so that an error can name the line.
    fn values_for(&self, flag: &Arg, value: &DeValue) -> Result<Vec<OsString>> {
        let is_list = matches!(flag.get_action(), ArgAction::Append);
        let values: Vec<_> = match value {
            DeValue::Array(items) if is_list => items.iter().map(|item| item.get_ref()).collect(),
            DeValue::Array(_) => bail!("expected one value, found a list"),
            // As with a variable, nothing means unset.
            DeValue::String(text) if text.is_empty() && flag.get_default_values().is_empty() => {
                Vec::new()
            }
            single => vec![single],
        };
        values
            .into_iter()
            .map(|value| self.checked(flag, value))
            .collect()
    }

    fn checked(&self, flag: &Arg, value: &DeValue) -> Result<OsString> {
        let text = match value {
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            DeValue::Boolean(truth) => truth.to_string(),
            other => bail!(
                "expected a string, a number, true or false, found {}",
                other.type_str()
            ),
        };
        let alone = Arg::new("value")
            .long("value")
            .value_parser(flag.get_value_parser().clone())
            .ignore_case(true);
        let alone = alone.value_delimiter(flag.get_value_delimiter());
        if let Err(error) = Command::new("file")
            .arg(alone)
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

fn keyed_flags(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    command
        .get_arguments()
        .filter_map(|flag| Some((flag.get_long().filter(|&long| long != "config")?, flag)))
}

pub(super) fn flag_named<'a>(command: &'a Command, key: &str) -> Option<&'a Arg> {
    let name = key.replace('_', "-");
    keyed_flags(command)
        .find(|(long, _)| *long == name)
        .map(|(_, flag)| flag)
}

fn flag_for<'a>(command: &'a Command, key: &str, above: Option<&Command>) -> Result<&'a Arg> {
    if let Some(flag) = flag_named(command, key) {
        return Ok(flag);
    }
    if above.is_some_and(|above| flag_named(above, key).is_some()) {
        bail!("it is a setting of the whole node; move it above the first [[{ROUTE}]]");
    }
    let name = key.replace('_', "-").to_lowercase();
    let tables = (above.is_none() && flag_named(command, "origin").is_some()).then_some(ROUTE);
    if tables.is_some() && ["host", "prefix", "strip-prefix"].contains(&&*name) {
        bail!("it is a setting of a route; put it under a line that reads [[{ROUTE}]]");
    }
    let scored = keyed_flags(command)
        .map(|(long, _)| long)
        .chain(tables)
        .map(|it| (strsim::jaro_winkler(it, &name), it));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((likeness, long)) if likeness > 0.8 => {
            bail!("unknown key; did you mean \"{}\"?", long.replace('-', "_"))
        }
        _ => bail!(
            "unknown key; `spancast {} --help` lists them",
            above.unwrap_or(command).get_name()
        ),
    }
}
