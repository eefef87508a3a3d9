//! Generates docs/settings.md from the flags. `make docs` writes the file, and the test fails if it
//! is out of date.

use clap::Arg;

use super::file::names_of;
use super::layers::{command, is_reloaded};
use super::manager::ManagerSettings;
use super::node::NodeSettings;
use super::route::{RouteSettings, RouteTable};
use crate::telemetry::expect_generated;

const INTRODUCTION: &str = "# Settings

<!-- Generated from the flags by `make docs`. -->

The key `disk_size` is also the flag `--disk-size` and the variable `SPANCAST_DISK_SIZE`. A key marked ↻ takes effect on
a reload; the others need a restart. [Configuration](configuration.md) explains the file.
";

/// A flag's row in a Markdown table.
fn row(flag: &Arg, reloads: bool) -> String {
    let keys: Vec<_> = names_of(flag).map(|name| name.replace('-', "_")).collect();
    let key = keys.join("` or `");
    let help = flag.get_help().unwrap().to_string().replace('*', "\\*");
    let (help, mut default) = match help.split_once(" [default: ") {
        Some((help, default)) => (help, default.trim_end_matches(']').to_owned()),
        None => (&*help, String::new()),
    };
    if let Some(value) = flag.get_default_values().last() {
        default = format!("`{}`", value.display());
    }
    let choices: Vec<_> = flag
        .get_possible_values()
        .iter()
        .map(|value| format!("`{}`", value.get_name()))
        .collect();
    let mut value = flag.get_value_names().unwrap()[0].to_lowercase();
    if !choices.is_empty() {
        value = choices.join(", ");
    } else if matches!(flag.get_action(), clap::ArgAction::Append) {
        value += ", …";
    }
    let mark = if reloads { " ↻" } else { "" };
    format!("| `{key}`{mark} | {value} | {default} | {help} |\n")
}

/// A section of the page, with one table for each help heading.
fn tables<'a>(
    title: &str,
    flags: impl Iterator<Item = &'a Arg>,
    reloads: impl Fn(&Arg) -> bool,
) -> String {
    let mut headings: Vec<(Option<&str>, String)> = Vec::new();
    for flag in flags.filter(|flag| flag.get_id() != "config") {
        let row = row(flag, reloads(flag));
        match headings
            .iter_mut()
            .find(|(heading, _)| *heading == flag.get_help_heading())
        {
            Some((_, rows)) => *rows += &row,
            None => headings.push((flag.get_help_heading(), row)),
        }
    }
    let mut text = format!("\n## {title}\n");
    for (heading, rows) in headings {
        if let Some(heading) = heading {
            text += &format!("\n### {heading}\n");
        }
        text += "\n| Key | Value | Default | Meaning |\n| --- | --- | --- | --- |\n";
        text += &rows;
    }
    text
}

#[test]
fn the_settings_reference_is_current() {
    let node = command::<NodeSettings>("");
    let manager = command::<ManagerSettings>("");
    let route = command::<RouteSettings>("");
    let table = command::<RouteTable>("");
    let is_route_flag = |flag: &&Arg| {
        route
            .get_arguments()
            .any(|other| other.get_id() == flag.get_id())
    };
    let node_flags = node.get_arguments().filter(|flag| !is_route_flag(flag));
    let table_flags = table.get_arguments().filter(|flag| !is_route_flag(flag));
    let text = [
        INTRODUCTION.to_owned(),
        tables("A node", node_flags, |flag| is_reloaded(flag, &route)),
        tables(
            "A route, at the top level or under `[[route]]`",
            route.get_arguments(),
            |_| true,
        ),
        tables("Only under `[[route]]`", table_flags, |_| true),
        tables("A manager", manager.get_arguments(), |_| false),
    ];
    expect_generated("docs/settings.md", &text.concat());
}
