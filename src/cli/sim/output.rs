//! Progress bars, JSON and plots, for all subcommands.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::sim::{Chart, svg};

/// A progress bar, which shows only on a terminal. It is a spinner if the length is unknown.
pub fn progress_bar(length: Option<u64>) -> Result<ProgressBar> {
    let (bar, template) = match length {
        Some(length) => (
            ProgressBar::new(length),
            "{msg} {wide_bar} {percent}% {eta}",
        ),
        None => (ProgressBar::no_length(), "{msg} {spinner} {bytes}"),
    };
    Ok(bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}

/// The spelling of a value on the command line.
pub fn name_of(value: &impl clap::ValueEnum) -> String {
    value
        .to_possible_value()
        .map(|value| value.get_name().to_owned())
        .unwrap_or_default()
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string(value)?)?)
}

pub fn save_plot(path: &Path, charts: &[Chart]) -> Result<()> {
    std::fs::write(path, svg(charts)?).with_context(|| format!("cannot write {}", path.display()))
}
