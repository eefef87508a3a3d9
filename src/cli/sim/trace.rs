//! `spancast sim trace`.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::value_parser;
use foldhash::HashSet;

use super::{capacity, print_json, progress, rate, save_plot};
use crate::config::{DEFAULT_LIFETIME, size_within, timeout};
use crate::eviction::PolicyKind;
use crate::sim::trace::{self, Format, Reading, Warnings};
use crate::sim::{Capacity, Chart, Line, Outcome, Request, Table, Workload, replay};

const MAX_CAPACITIES: usize = 100;

#[derive(clap::Args)]
pub struct Arguments {
    /// A key list, a CSV, an oracleGeneral file or an access log, plain or .zst; - reads standard input
    #[arg(required_unless_present = "workload", conflicts_with = "workload")]
    file: Option<PathBuf>,
    /// Numbers of objects (5000), sizes (4GiB), or shares of the trace's distinct objects (5%)
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1%,2%,5%,10%,20%", value_parser = room)]
    capacity: Vec<Room>,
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
    #[arg(long, default_value = "100", value_parser = rate, conflicts_with = "workload", help_heading = "A file")]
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
}

#[derive(Clone, Copy)]
enum Room {
    Fixed(Capacity),
    Percent(f64),
}

fn room(text: &str) -> Result<Room, String> {
    let Some(number) = text.trim().strip_suffix('%') else {
        return capacity(text).map(Room::Fixed);
    };
    let percent = number
        .trim()
        .parse()
        .ok()
        .filter(|&percent| percent > 0.0 && percent <= 100.0);
    percent
        .map(Room::Percent)
        .ok_or_else(|| "a share is above 0% and at most 100%".to_owned())
}

pub fn run(arguments: &Arguments) -> Result<()> {
    ensure!(
        arguments.capacity.len() <= MAX_CAPACITIES,
        "the most is {MAX_CAPACITIES} capacities"
    );
    let is_mixed =
        arguments.counts_bytes() && arguments.capacity.iter().any(|room| !room.is_in_bytes());
    ensure!(
        arguments.svg.is_none() || !is_mixed,
        "--svg needs capacities that are all in objects, or all in bytes"
    );
    let policies = arguments.policies();
    let (
        outcomes,
        Warnings {
            uncacheable_lines,
            unplaced_ranges,
        },
    ) = replay(
        &policies,
        &arguments.capacities()?,
        arguments.rp_lifetime,
        |take| arguments.read("replaying", take),
    )?;
    if uncacheable_lines > 0 {
        eprintln!(
            "note: only a cacheable GET that got 200 or 206 counts; lines left out: {uncacheable_lines}"
        );
    }
    if unplaced_ranges > 0 {
        eprintln!(
            "warning: {unplaced_ranges} ranges have no offset in the log, and are taken to begin at 0"
        );
    }
    if arguments.json {
        print_json(&outcomes)?
    } else {
        write!(io::stdout(), "{}", table(&outcomes))?
    }
    arguments
        .svg
        .iter()
        .try_for_each(|path| save_plot(path, &charts(&policies, &outcomes)))
}

impl Room {
    fn is_in_bytes(&self) -> bool {
        matches!(self, Self::Fixed(Capacity::Bytes(_)))
    }
}

impl Arguments {
    fn counts_bytes(&self) -> bool {
        self.capacity.iter().any(Room::is_in_bytes)
    }

    /// In the order given, each once.
    fn policies(&self) -> Vec<PolicyKind> {
        let is_first = |(at, policy): &(usize, &PolicyKind)| !self.policy[..*at].contains(policy);
        self.policy
            .iter()
            .enumerate()
            .filter(is_first)
            .map(|(_, &policy)| policy)
            .collect()
    }

    fn capacities(&self) -> Result<Vec<Capacity>> {
        let mut objects = HashSet::default();
        if self
            .capacity
            .iter()
            .any(|room| matches!(room, Room::Percent(_)))
        {
            let is_a_pipe = |path: &Path| {
                path == "-" || fs::metadata(path).is_ok_and(|it| !it.is_file() && !it.is_dir())
            };
            ensure!(
                !self.file.as_deref().is_some_and(is_a_pipe),
                "a pipe cannot be read twice, as a share needs; give --capacity in objects or bytes"
            );
            self.read("counting objects", |request| objects.extend([request.id]))?;
        }
        let resolve = |room: &Room| match *room {
            Room::Fixed(capacity) => capacity,
            Room::Percent(percent) => {
                Capacity::Objects(((objects.len() as f64 * percent / 100.0) as u64).max(1))
            }
        };
        Ok(self.capacity.iter().map(resolve).collect())
    }

    fn read(&self, doing: &'static str, mut take: impl FnMut(Request)) -> Result<Warnings> {
        let Some(path) = &self.file else {
            let bar = progress(Some(self.requests))?.with_message(doing);
            for (position, request) in
                (0..self.requests).zip(self.workload.iter().flat_map(|it| it.requests(self.seed)))
            {
                if position % 65_536 == 0 {
                    bar.set_position(position);
                }
                take(request);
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
        let reading = Reading {
            format: self.format,
            interval: Duration::from_secs_f64(1.0 / self.rate),
            object_size: self.object_size.or((!needs_sizes).then_some(1)),
            slice_size: self.slice_size,
        };
        let input = BufReader::with_capacity(
            256 << 10,
            progress(length)?.with_message(doing).wrap_read(input),
        );
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        trace::read(input, &name, reading, take).with_context(|| path.display().to_string())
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
        Some(Capacity::Bytes(0x1_0000_0000..)) => (1 << 30, "GiB"),
        Some(Capacity::Bytes(0x40_0000..)) => (1 << 20, "MiB"),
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
