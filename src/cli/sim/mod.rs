//! `spancast sim`.

mod network;
mod paper;
mod trace;

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::config::size;
use crate::sim::{Capacity, Chart, svg};

/// The subcommands of `spancast sim`.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Replay a trace or a generated workload through eviction policies
    Trace(trace::Arguments),
    /// Simulate a cluster on a network, beside other ways to share caches
    Network(network::Arguments),
    /// Rerun a paper's experiment, and print our figures beside its own
    Paper(paper::Arguments),
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Trace(arguments) => trace::run(&arguments),
        Command::Network(arguments) => network::run(&arguments),
        Command::Paper(arguments) => paper::run(&arguments),
    }
}

fn parse_capacity(text: &str) -> Result<Capacity, String> {
    let text = text.trim();
    let has_no_unit = text.ends_with(|last: char| last.is_ascii_digit());
    let capacity = if has_no_unit {
        text.parse().ok().map(Capacity::Objects)
    } else {
        size(text).ok().map(Capacity::Bytes)
    };
    capacity
        .filter(|capacity| (1..=1 << 60).contains(&capacity.amount()))
        .ok_or_else(|| {
            "expected a number of objects such as 5000, or a size such as 4GiB".to_owned()
        })
}

fn parse_rate(text: &str) -> Result<f64, String> {
    let rate = text
        .trim()
        .parse()
        .ok()
        .filter(|rate| (0.001..=1e6).contains(rate));
    rate.ok_or_else(|| "expected requests a second, from 0.001 to 1000000".to_owned())
}

/// A progress bar, which shows only on a terminal. It is a spinner if the length is unknown.
fn progress_bar(length: Option<u64>) -> Result<ProgressBar> {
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
fn name_of(value: &impl clap::ValueEnum) -> String {
    value
        .to_possible_value()
        .map(|value| value.get_name().to_owned())
        .unwrap_or_default()
}

fn print_json(value: &impl Serialize) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string(value)?)?)
}

fn save_plot(path: &Path, charts: &[Chart]) -> Result<()> {
    std::fs::write(path, svg(charts)?).with_context(|| format!("cannot write {}", path.display()))
}
