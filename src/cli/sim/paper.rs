//! `spancast sim paper`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::value_parser;

use super::output::{name_of, progress_bar, save_plot};
use crate::sim::paper::{Findings, Paper, RunOptions};

/// The arguments of `sim paper`.
#[derive(clap::Args)]
pub struct Arguments {
    /// Whose experiment to rerun
    #[arg(ignore_case = true)]
    name: Paper,
    /// Where to draw the plots [default: NAME.svg]
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// How many runs each figure is the mean of [default: 20 for rp-crp, 10 for scrp, 5 for the
    /// others]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    runs: Option<u32>,
    /// How long each run lasts, in simulated time [default: 150 for scrp, 300 for rp-crp, 20 for
    /// group, 36000 for chain, 31 days for procache]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=31_622_400))]
    seconds: Option<u32>,
    /// The same seed gives the same figures
    #[arg(long, default_value = "1")]
    seed: u64,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let options = RunOptions {
        seed: arguments.seed,
        runs: arguments.runs,
        seconds: arguments.seconds,
    };
    let bar = progress_bar(Some(1))?.with_message("running");
    let show_progress = |done: usize, total: usize| {
        bar.set_length(total as u64);
        bar.set_position(done as u64);
    };
    let Findings { text, charts } = arguments.name.rerun(options, &show_progress)?;
    drop(bar);
    let path = arguments
        .svg
        .clone()
        .unwrap_or_else(|| format!("{}.svg", name_of(&arguments.name)).into());
    write!(io::stdout(), "{text}")?;
    save_plot(&path, &charts)?;
    writeln!(io::stdout(), "\nThe plots are in {}", path.display())?;
    Ok(())
}
