//! Generates docs/settings.md from the flags. `make docs` writes it, and the test holds it to that.

use clap::{Arg, Command};

use super::layers::{command, is_reloaded};
use super::route::{RouteSettings, RouteTable};
use super::{ManagerSettings, NodeSettings};
use crate::telemetry::expect_generated;

const INTRODUCTION: &str = "# Settings

<!-- Generated from the flags by `make docs`. -->

The key `disk_size` is also the flag `--disk-size` and the variable `SPANCAST_DISK_SIZE`. A key marked ↻ takes effect on
a reload; the others need a restart. [Configuration](configuration.md) explains the file.
";

fn tables<'a>(
    title: &str,
    flags: impl Iterator<Item = &'a Arg>,
    reloads: impl Fn(&Arg) -> bool,
) -> String {
    let (mut text, mut headings) = (
        format!("\n## {title}\n"),
        Vec::<(Option<&str>, String)>::new(),
    );
    for flag in flags.filter(|flag| flag.get_id() != "config") {
        let key = flag.get_long().unwrap_or_default().replace('-', "_");
        let help = flag.get_help().unwrap().to_string().replace('*', "\\*");
        let (help, mut default) = match help.split_once(" [default: ") {
            Some((help, default)) => (help, default.trim_end_matches(']').to_owned()),
            None => (&*help, String::new()),
        };
        flag.get_default_values()
            .iter()
            .for_each(|value| default = format!("`{}`", value.display()));
        let choices: Vec<_> = flag
            .get_possible_values()
            .iter()
            .map(|value| format!("`{}`", value.get_name()))
            .collect();
        let mut value = flag.get_value_names().unwrap()[0].to_lowercase();
        if matches!(flag.get_action(), clap::ArgAction::Append) {
            value += ", …";
        }
        let value = if choices.is_empty() {
            value
        } else {
            choices.join(", ")
        };
        let row = format!(
            "| `{key}`{} | {value} | {default} | {help} |\n",
            if reloads(flag) { " ↻" } else { "" }
        );
        match headings
            .iter_mut()
            .find(|(heading, _)| *heading == flag.get_help_heading())
        {
            Some((_, rows)) => *rows += &row,
            None => headings.push((flag.get_help_heading(), row)),
        }
    }
    for (heading, rows) in headings {
        text += &heading
            .map(|heading| format!("\n### {heading}\n"))
            .unwrap_or_default();
        text +=
            &format!("\n| Key | Value | Default | Meaning |\n| --- | --- | --- | --- |\n{rows}");
    }
    text
}

#[test]
fn the_settings_reference_is_current() {
    let [node, manager, route, table] = [
        command::<NodeSettings>(""),
        command::<ManagerSettings>(""),
        command::<RouteSettings>(""),
        command::<RouteTable>(""),
    ];
    let beyond_a_route = |command: &'_ Command| -> Vec<Arg> {
        let is_a_routes = |flag: &&Arg| {
            route
                .get_arguments()
                .any(|other| other.get_id() == flag.get_id())
        };
        command
            .get_arguments()
            .filter(|flag| !is_a_routes(flag))
            .cloned()
            .collect()
    };
    let text = [
        INTRODUCTION.to_owned(),
        tables("A node", beyond_a_route(&node).iter(), |flag| {
            is_reloaded(flag, &route)
        }),
        tables(
            "A route, at the top level or under `[[route]]`",
            route.get_arguments(),
            |_| true,
        ),
        tables(
            "Only under `[[route]]`",
            beyond_a_route(&table).iter(),
            |_| true,
        ),
        tables("A manager", manager.get_arguments(), |_| false),
    ];
    expect_generated("docs/settings.md", &text.concat());
}
