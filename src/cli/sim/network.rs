//! `spancast sim network`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::value_parser;
use serde::Serialize;

use super::output::{name_of, print_json, progress_bar};
use super::values::{parse_capacity, parse_rate};
use crate::cli::measurements::{self, MAX_FILE};
use crate::config::{
    DEFAULT_DEADLINES, DEFAULT_DETOUR, DEFAULT_LIFETIME, Detour, PlacementMode, alpha, duration,
    policy, read_text, timeout,
};
use crate::eviction::PolicyKind;
use crate::overlay::{DEFAULT_ALPHA, MAX_NODES, Relay};
use crate::sim::network::{self, Load, Overlay, Report, Rules, Scheme, Shape, Topology, Upstream};
use crate::sim::{Capacity, Table, Workload};

/// The arguments of `sim network`.
#[derive(clap::Args)]
pub struct Arguments {
    /// A CSV of src,dst,rtt_ms, a matrix of round trips, or node-link JSON, plain or .zst
    /// [default: a generated transit-stub network]
    file: Option<PathBuf>,
    /// The schemes to compare [default: all]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    scheme: Vec<Scheme>,
    /// The same seed gives the same figures
    #[arg(long, default_value = "1")]
    seed: u64,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,

    /// The number of nodes in a generated network
    #[arg(long, value_name = "N", default_value = "20", value_parser = value_parser!(u64).range(2..=MAX_NODES as u64))]
    #[arg(conflicts_with = "file", help_heading = "The network")]
    nodes: u64,
    /// What each link carries in each direction
    #[arg(long, default_value = "10Gbit", value_parser = parse_bandwidth, help_heading = "The network")]
    bandwidth: f64,
    /// The node that the origin is beside [default: the one whose mean round trip is the median]
    #[arg(long, value_name = "NODE", help_heading = "The network")]
    origin: Option<String>,
    /// How long the origin takes to begin a response
    #[arg(long, value_name = "TIME", default_value = "20ms", value_parser = duration, help_heading = "The network")]
    origin_delay: Duration,

    /// What viewers request
    #[arg(
        long,
        default_value = "zipf",
        ignore_case = true,
        help_heading = "The load"
    )]
    workload: Workload,
    /// Requests a second, over all nodes
    #[arg(long, default_value = "500", value_parser = parse_rate, help_heading = "The load")]
    rate: f64,
    /// Requests per node that warm the caches before measuring begins
    #[arg(long, value_name = "N", default_value = "2000", value_parser = value_parser!(u64).range(..=10_000_000))]
    #[arg(help_heading = "The load")]
    warm_up: u64,
    /// Requests that are measured, over all nodes
    #[arg(long, value_name = "N", default_value = "50000", value_parser = value_parser!(u64).range(1..=100_000_000))]
    #[arg(help_heading = "The load")]
    requests: u64,

    /// A number of objects, or a size
    #[arg(long, value_name = "N", default_value = "256MiB", value_parser = parse_capacity, help_heading = "Each node")]
    capacity: Capacity,
    /// The placements to run the schemes spancast, flood and shortest-paths with
    #[arg(
        long,
        default_value = "pool",
        value_delimiter = ',',
        ignore_case = true,
        help_heading = "Each node"
    )]
    placement: Vec<PlacementMode>,
    /// With pool placement, how much longer than the direct way a miss may travel, or unlimited
    #[arg(long, value_name = "SHARE", default_value = DEFAULT_DETOUR, help_heading = "Each node")]
    detour: Detour,
    /// The eviction policy
    #[arg(long, default_value = "hc-lru", value_parser = policy(), ignore_case = true, help_heading = "Each node")]
    policy: PolicyKind,
    /// The base lifetime of rp-crp
    #[arg(long, value_name = "TIME", default_value = DEFAULT_LIFETIME, value_parser = timeout, help_heading = "Each node")]
    rp_lifetime: Duration,
    /// Weight of delay in a link's cost, from 0 to 1; hop count gets the rest of the weight
    #[arg(long, visible_alias = "delay-weight", default_value_t = DEFAULT_ALPHA, value_parser = alpha)]
    #[arg(help_heading = "Each node")]
    alpha: f64,
    /// Which way data comes from a peer
    #[arg(
        long,
        default_value = "auto",
        ignore_case = true,
        help_heading = "Each node"
    )]
    relay: Relay,
    /// The shortest deadline of a query
    #[arg(long, value_name = "TIME", default_value = DEFAULT_DEADLINES[0], value_parser = timeout, help_heading = "Each node")]
    query_deadline_min: Duration,
    /// The longest deadline of a query
    #[arg(long, value_name = "TIME", default_value = DEFAULT_DEADLINES[1], value_parser = timeout, help_heading = "Each node")]
    query_deadline_max: Duration,
}

/// One scheme's results: a row of the table, or an element of the JSON array.
#[derive(Serialize)]
struct Row {
    scheme: Scheme,
    /// `None` for a scheme that spancast is compared with.
    placement: Option<PlacementMode>,
    #[serde(flatten)]
    report: Report,
}

/// Parses a rate such as `10Gbit` into bits per second.
fn parse_bandwidth(text: &str) -> Result<f64, String> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let invalid = || "expected a rate such as 100Mbit or 10Gbit, from 100kbit up".to_owned();
    let (prefix, suffix) = unit.split_at_checked(1).ok_or_else(invalid)?;
    let multiplier = match prefix.to_lowercase().as_str() {
        "k" => 1e3,
        "m" => 1e6,
        "g" => 1e9,
        "t" => 1e12,
        _ => return Err(invalid()),
    };
    let number: f64 = number.trim().parse().map_err(|_| invalid())?;
    let rate = number * multiplier;
    let is_bits = ["", "bit", "bit/s", "bps", "b/s"].contains(&suffix);
    if !is_bits || !(1e5..=1e15).contains(&rate) {
        return Err(invalid());
    }
    Ok(rate)
}

fn read_topology(path: &Path) -> Result<Topology> {
    let text = read_text(path, MAX_FILE)?;
    let topology = if text.trim_start().starts_with('{') {
        network::read_node_link(&text)
    } else if network::is_a_matrix(&text) {
        network::read_matrix(&text)
    } else {
        measurements::read(&text).and_then(|network| Topology::of_measurements(&network))
    };
    topology.with_context(|| path.display().to_string())
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let Arguments {
        workload,
        rate,
        requests,
        seed,
        alpha,
        ..
    } = *arguments;
    let deadline = arguments.query_deadline_min..=arguments.query_deadline_max;
    ensure!(
        !deadline.is_empty(),
        "--query-deadline-min is longer than --query-deadline-max"
    );
    let topology = match &arguments.file {
        Some(path) => read_topology(path)?,
        None => network::transit_stub(arguments.nodes as usize, seed)?,
    };
    let origin = match &arguments.origin {
        Some(wanted) => topology
            .names
            .iter()
            .position(|name| name.as_str() == wanted)
            .with_context(|| {
                format!(
                    "--origin: no node is named {wanted:?}; one is named {}",
                    topology.names[0]
                )
            })?,
        None => topology.typical_site(),
    };
    let began = Instant::now();
    let spanning = Overlay::new(&topology, Shape::Spanning(alpha));
    let took = began.elapsed().as_secs_f64() * 1e3;
    let sites = topology.sites();
    eprintln!(
        "{sites} nodes, with the origin beside {}; the tree and its tables took {took:.0} ms",
        topology.names[origin]
    );

    let load = Load {
        workload,
        rate,
        requests,
        seed,
        warm_up: arguments.warm_up * sites as u64,
    };
    let schemes = if arguments.scheme.is_empty() {
        clap::ValueEnum::value_variants()
    } else {
        &arguments.scheme[..]
    };
    let mut runs = Vec::new();
    for &scheme in schemes {
        if let Upstream::Search(_) = scheme.upstream() {
            runs.extend(
                arguments
                    .placement
                    .iter()
                    .map(|&placement| (scheme, Some(placement))),
            );
        } else {
            runs.push((scheme, None));
        }
    }
    let bar = progress_bar(Some(requests * runs.len() as u64))?;
    let mut rows = Vec::new();
    for (scheme, placement) in runs {
        bar.set_message(name_of(&scheme));
        let shortest_paths;
        let overlay = if scheme == Scheme::ShortestPaths {
            shortest_paths = Overlay::new(&topology, Shape::ShortestPathsTo(origin));
            &shortest_paths
        } else {
            &spanning
        };
        let rules = Rules {
            upstream: scheme.upstream(),
            placement: placement.unwrap_or(PlacementMode::Edge),
            detour: arguments.detour,
            policy: arguments.policy,
            lifetime: arguments.rp_lifetime,
            capacity: arguments.capacity,
            deadline: deadline.clone(),
            relay: arguments.relay,
            origin,
            origin_delay: arguments.origin_delay,
            bits_a_second: arguments.bandwidth,
            window: Duration::from_secs(1),
            as_published: false,
        };
        let report = load.run(&topology, overlay, rules, || bar.inc(1));
        rows.push(Row {
            scheme,
            placement,
            report,
        });
    }
    drop(bar);
    if arguments.json {
        print_json(&rows)
    } else {
        Ok(write!(
            io::stdout(),
            "{}",
            table(&rows, arguments.placement.len() > 1)
        )?)
    }
}

fn table(rows: &[Row], names_placements: bool) -> Table {
    let mut table = Table::new([
        "",
        "local",
        "hit",
        "origin",
        "mean",
        "p50",
        "p90",
        "p99",
        "",
        "messages",
        "summaries",
        "peak",
    ]);
    table.add([
        "scheme", "hits", "ratio", "bytes", "ms", "ms", "ms", "ms", "hops", "a miss", "a second",
        "link use",
    ]);
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    for Row {
        scheme,
        placement,
        report,
    } in rows
    {
        let name = match placement {
            Some(placement) if names_placements => {
                format!("{}/{}", name_of(scheme), name_of(placement))
            }
            _ => name_of(scheme),
        };
        let waits = &report.first_byte_ms;
        table.add([
            name,
            percent(report.local_hit_ratio),
            percent(report.hit_ratio),
            ByteSize(report.origin_bytes).to_string(),
            format!("{:.1}", waits.mean),
            format!("{:.1}", waits.p50),
            format!("{:.1}", waits.p90),
            format!("{:.1}", waits.p99),
            format!("{:.2}", report.hops),
            format!("{:.1}", report.messages_a_miss),
            ByteSize(report.summary_bytes_a_second as u64).to_string(),
            percent(report.peak_link_use),
        ]);
    }
    table
}
