//! `spancast sim trace`.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::value_parser;
use foldhash::HashSet;

use super::output::{print_json, progress_bar, save_plot};
use super::values::{parse_capacity, parse_rate};
use crate::config::{DEFAULT_LIFETIME, size_within, timeout};
use crate::eviction::PolicyKind;
use crate::sim::trace::{self, Format, ReadOptions, Warnings};
use crate::sim::{Capacity, Chart, Line, Outcome, Request, Table, Workload, replay};

const MAX_CAPACITIES: usize = 100;

/// The arguments of `sim trace`.
#[derive(clap::Args)]
pub struct Arguments {
    /// A key list, a CSV, an oracleGeneral file or an access log, plain or .zst; - reads standard
    /// input
    #[arg(required_unless_present = "workload", conflicts_with = "workload")]
    file: Option<PathBuf>,
    /// Numbers of objects (5000), sizes (4GiB), or shares of the trace's distinct objects (5%)
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1%,2%,5%,10%,20%", value_parser = parse_capacity_spec)]
    capacity: Vec<CapacitySpec>,
    /// The policies to compare
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "hc-lru,s3-fifo,lru",
        ignore_case = true
    )]
    policy: Vec<PolicyKind>,
    /// The base lifetime of rp-crp, eq-crp and lfu-ttl
    #[arg(long, value_name = "TIME", default_value = DEFAULT_LIFETIME, value_parser = timeout)]
    rp_lifetime: Duration,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// Also draw miss ratio against capacity, in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,

    /// The file's format [default: by its name and first line]
    #[arg(
        long,
        ignore_case = true,
        conflicts_with = "workload",
        help_heading = "A file"
    )]
    format: Option<Format>,
    /// Cut each request into slices of this size, as a node does
    #[arg(long, value_name = "SIZE", value_parser = size_within(4 << 10, 64 << 20))]
    #[arg(conflicts_with = "workload", help_heading = "A file")]
    slice_size: Option<u64>,
    /// The size of an object, if the file gives none
    #[arg(long, value_name = "SIZE", value_parser = size_within(1, 1 << 40))]
    #[arg(conflicts_with = "workload", help_heading = "A file")]
    object_size: Option<u64>,
    /// Requests a second, if the file gives no times
    #[arg(long, default_value = "100", value_parser = parse_rate, conflicts_with = "workload", help_heading = "A file")]
    rate: f64,

    /// Generate requests in place of a file
    #[arg(long, ignore_case = true, help_heading = "A generated workload")]
    workload: Option<Workload>,
    /// How many to generate
    #[arg(long, value_name = "N", default_value = "1000000", value_parser = value_parser!(u64).range(1..=10_000_000_000))]
    #[arg(conflicts_with = "file", help_heading = "A generated workload")]
    requests: u64,
    /// The same seed gives the same requests
    #[arg(
        long,
        default_value = "1",
        conflicts_with = "file",
        help_heading = "A generated workload"
    )]
    seed: u64,
    /// Also write the requests to this file as CSV, to replay them elsewhere
    #[arg(
        long,
        value_name = "FILE",
        conflicts_with = "file",
        help_heading = "A generated workload"
    )]
    save: Option<PathBuf>,
}

/// A value of `--capacity`: a fixed capacity, or a percentage of the trace's distinct objects.
#[derive(Clone, Copy)]
enum CapacitySpec {
    Fixed(Capacity),
    Percent(f64),
}

fn parse_capacity_spec(text: &str) -> Result<CapacitySpec, String> {
    let Some(number) = text.trim().strip_suffix('%') else {
        return parse_capacity(text).map(CapacitySpec::Fixed);
    };
    let percent = number
        .trim()
        .parse()
        .ok()
        .filter(|&percent| percent > 0.0 && percent <= 100.0);
    percent
        .map(CapacitySpec::Percent)
        .ok_or_else(|| "a share is above 0% and at most 100%".to_owned())
}

pub fn run(arguments: &Arguments) -> Result<()> {
    ensure!(
        arguments.capacity.len() <= MAX_CAPACITIES,
        "the most is {MAX_CAPACITIES} capacities"
    );
    let is_mixed =
        arguments.counts_bytes() && arguments.capacity.iter().any(|spec| !spec.is_in_bytes());
    ensure!(
        arguments.svg.is_none() || !is_mixed,
        "--svg needs capacities that are all in objects, or all in bytes"
    );
    let policies = arguments.policies();
    let capacities = arguments.capacities()?;
    let (outcomes, warnings) = replay(&policies, &capacities, arguments.rp_lifetime, |emit| {
        arguments.read("replaying", emit)
    })?;
    let Warnings {
        uncacheable_lines,
        ranges_without_offset,
    } = warnings;
    if uncacheable_lines > 0 {
        eprintln!(
            "note: only a cacheable GET that got 200 or 206 counts; lines left out: {uncacheable_lines}"
        );
    }
    if ranges_without_offset > 0 {
        eprintln!(
            "warning: {ranges_without_offset} ranges have no offset in the log, and are taken to begin at 0"
        );
    }
    if arguments.json {
        print_json(&outcomes)?
    } else {
        write!(io::stdout(), "{}", table(&outcomes))?
    }
    if let Some(path) = &arguments.save {
        arguments
            .save_requests(path)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if let Some(path) = &arguments.svg {
        save_plot(path, &charts(&policies, &outcomes))?;
    }
    Ok(())
}

impl CapacitySpec {
    fn is_in_bytes(&self) -> bool {
        matches!(self, Self::Fixed(Capacity::Bytes(_)))
    }
}

impl Arguments {
    fn counts_bytes(&self) -> bool {
        self.capacity.iter().any(CapacitySpec::is_in_bytes)
    }

    /// The policies in the order given, without duplicates.
    fn policies(&self) -> Vec<PolicyKind> {
        let mut policies = Vec::new();
        for &policy in &self.policy {
            if !policies.contains(&policy) {
                policies.push(policy);
            }
        }
        policies
    }

    /// Resolves percentages, which takes an extra pass over the trace to count its objects.
    fn capacities(&self) -> Result<Vec<Capacity>> {
        let mut objects = HashSet::default();
        if self
            .capacity
            .iter()
            .any(|spec| matches!(spec, CapacitySpec::Percent(_)))
        {
            let is_pipe = |path: &Path| {
                path == "-" || fs::metadata(path).is_ok_and(|it| !it.is_file() && !it.is_dir())
            };
            ensure!(
                !self.file.as_deref().is_some_and(is_pipe),
                "a pipe cannot be read twice, as a share needs; give --capacity in objects or bytes"
            );
            self.read("counting objects", |request| {
                objects.insert(request.id);
            })?;
        }
        let resolve = |spec: &CapacitySpec| match *spec {
            CapacitySpec::Fixed(capacity) => capacity,
            CapacitySpec::Percent(percent) => {
                Capacity::Objects(((objects.len() as f64 * percent / 100.0) as u64).max(1))
            }
        };
        Ok(self.capacity.iter().map(resolve).collect())
    }

    fn save_requests(&self, path: &Path) -> Result<()> {
        let mut file = io::BufWriter::new(File::create(path)?);
        let mut written = writeln!(file, "time,object,size");
        self.read("saving", |Request { time, id, size, .. }| {
            if written.is_ok() {
                written = writeln!(file, "{:.2},{:016x},{size}", time.as_secs_f64(), id.0);
            }
        })?;
        Ok(written.and_then(|()| file.flush())?)
    }

    /// Calls `emit` with each request of the file or workload. `stage` labels the progress bar.
    fn read(&self, stage: &'static str, mut emit: impl FnMut(Request)) -> Result<Warnings> {
        let Some(path) = &self.file else {
            let bar = progress_bar(Some(self.requests))?.with_message(stage);
            let requests = self
                .workload
                .iter()
                .flat_map(|workload| workload.requests(self.seed));
            for (position, request) in (0..self.requests).zip(requests) {
                if position % 65_536 == 0 {
                    bar.set_position(position);
                }
                emit(request);
            }
            return Ok(Warnings::default());
        };
        let (input, length): (Box<dyn Read>, _) = if path == Path::new("-") {
            (Box::new(io::stdin()), None)
        } else {
            let file =
                File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
            let length = file
                .metadata()
                .ok()
                .filter(|it| it.is_file())
                .map(|it| it.len());
            (Box::new(file), length)
        };
        let needs_sizes = self.counts_bytes() || self.slice_size.is_some();
        let default_size = if needs_sizes { None } else { Some(1) };
        let options = ReadOptions {
            format: self.format,
            interval: Duration::from_secs_f64(1.0 / self.rate),
            object_size: self.object_size.or(default_size),
            slice_size: self.slice_size,
        };
        let bar = progress_bar(length)?.with_message(stage);
        let input = BufReader::with_capacity(256 << 10, bar.wrap_read(input));
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        trace::read(input, &name, options, emit).with_context(|| path.display().to_string())
    }
}

fn table(outcomes: &[Outcome]) -> Table {
    let mut table = Table::new([
        "policy",
        "capacity",
        "requests",
        "misses",
        "miss ratio",
        "bytes missed",
        "byte miss ratio",
    ]);
    for outcome in outcomes {
        table.add([
            outcome.policy.to_string(),
            outcome.capacity.to_string(),
            outcome.requests.to_string(),
            outcome.misses.to_string(),
            format!("{:.2}%", 100.0 * outcome.miss_ratio()),
            ByteSize(outcome.miss_bytes).to_string(),
            format!("{:.2}%", 100.0 * outcome.byte_miss_ratio()),
        ]);
    }
    table
}

fn charts(policies: &[PolicyKind], outcomes: &[Outcome]) -> [Chart; 2] {
    let mut rows: Vec<_> = outcomes.chunks(policies.len()).collect();
    rows.sort_by_key(|row| row[0].capacity);
    let (unit, unit_name) = match rows.last().map(|row| row[0].capacity) {
        Some(Capacity::Bytes(bytes)) if bytes >= 4 << 30 => (1 << 30, "GiB"),
        Some(Capacity::Bytes(bytes)) if bytes >= 4 << 20 => (1 << 20, "MiB"),
        Some(Capacity::Bytes(_)) => (1, "bytes"),
        _ => (1, "objects"),
    };
    let chart = |title: &str, ratio: fn(&Outcome) -> f64| {
        let line = |(at, policy): (usize, &PolicyKind)| Line {
            name: policy.to_string(),
            ys: rows.iter().map(|row| 100.0 * ratio(&row[at])).collect(),
        };
        Chart {
            title: title.to_owned(),
            x_name: format!("capacity in {unit_name}"),
            y_name: "miss ratio in %".to_owned(),
            xs: rows
                .iter()
                .map(|row| row[0].capacity.amount() as f64 / f64::from(unit))
                .collect(),
            is_x_logarithmic: true,
            lines: policies.iter().enumerate().map(line).collect(),
        }
    };
    [
        chart("Requests missed", Outcome::miss_ratio),
        chart("Bytes missed", Outcome::byte_miss_ratio),
    ]
}
