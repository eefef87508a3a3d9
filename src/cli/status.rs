//! `spancast status`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use serde::Deserialize;
use serde_json::Value;

use super::admin_client::{AdminClient, Credentials, DEFAULT_ADMIN_URL};
use crate::config::BaseUrl;
use crate::overlay::TreeLink;
use crate::store::DiskStatus;
use crate::wire::{NodeStats, Phase};

const TIMEOUT: Duration = Duration::from_secs(10);

/// The arguments of `spancast status`.
#[derive(clap::Args)]
pub struct Arguments {
    /// URL of a node's admin port
    #[arg(long, value_name = "URL", default_value = DEFAULT_ADMIN_URL, env = "SPANCAST_ADMIN")]
    admin: BaseUrl,
    /// URL of a manager, to show the whole cluster instead of one node; if there are several, the
    /// first that responds is used
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    manager: Vec<BaseUrl>,
    /// Print the JSON of /v1/status or /v1/topology
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    credentials: Credentials,
}

/// The fields of a node's `/v1/status` that are printed.
#[derive(Deserialize)]
struct Node {
    name: String,
    draining: bool,
    connections: u64,
    policy: String,
    placement: String,
    disk: Option<Disks>,
    routes: Vec<String>,
    epoch: u64,
    neighbours: Vec<String>,
    #[serde(rename = "avoided")]
    ejected: Vec<String>,
    #[serde(rename = "vitals")]
    stats: NodeStats,
}

/// The fields of a manager's `/v1/topology` that are printed.
#[derive(Deserialize)]
struct Cluster {
    epoch: u64,
    nodes: Vec<Member>,
    /// Release 0.1.0 lists none.
    #[serde(default)]
    absent: Vec<Absent>,
    tree: Vec<TreeLink>,
    groups: Vec<Group>,
    budget: Option<Budget>,
}

/// A node that fell silent without leaving, in `/v1/topology`.
#[derive(Deserialize)]
struct Absent {
    name: String,
    peer_url: String,
}

/// A group of the `group` placement, in `/v1/topology`.
#[derive(Deserialize)]
struct Group {
    route: String,
    head: String,
    members: Vec<String>,
}

/// The hourly spending of the `budget` placement, in `/v1/topology`.
#[derive(Deserialize)]
struct Budget {
    limit: Option<f64>,
    spend: f64,
    mean_spend: f64,
}

/// A node in `/v1/topology`.
#[derive(Deserialize)]
struct Member {
    name: String,
    url: String,
    phase: Option<Phase>,
    connections: Option<u64>,
    #[serde(rename = "vitals")]
    stats: Option<NodeStats>,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let client = AdminClient::new(arguments.credentials)?;
    let manager = client.choose_manager(&arguments.manager).await;
    let (base, route) = match manager {
        Some(manager) => (manager, "/v1/topology"),
        None => (&arguments.admin, "/v1/status"),
    };
    let response: Value = client
        .get(base, route, TIMEOUT)
        .await
        .with_context(|| format!("no status from {base}"))?;
    let unknown =
        || format!("the status from {base} is not in a form that this version knows; try --json");
    let lines = if arguments.json {
        vec![serde_json::to_string_pretty(&response)?]
    } else if manager.is_some() {
        describe_cluster(&serde_json::from_value(response).with_context(unknown)?)
    } else {
        describe_node(&serde_json::from_value(response).with_context(unknown)?)
    };
    for line in lines {
        writeln!(io::stdout(), "{}", line.trim_end())?;
    }
    Ok(())
}

fn percent(part: u64, whole: u64) -> String {
    if whole == 0 {
        "-".to_owned()
    } else {
        format!("{:.1}%", part as f64 / whole as f64 * 100.0)
    }
}

/// The share of hits among the requests that were looked up in the cache.
fn hit_ratio(stats: &NodeStats) -> String {
    let sum = |outcomes: &[&str]| {
        outcomes
            .iter()
            .filter_map(|&outcome| stats.requests.get(outcome))
            .sum::<u64>()
    };
    let hits = sum(&["hit", "stale"]);
    percent(hits, hits + sum(&["revalidated", "partial", "miss"]))
}

fn served(stats: &NodeStats) -> u64 {
    stats.served_bytes.values().sum()
}

fn memory(stats: &NodeStats) -> String {
    format!(
        "{} of {}",
        ByteSize(stats.memory_used_bytes),
        ByteSize(stats.memory_limit_bytes)
    )
}

/// The number of requests, in total and by cache status.
fn requests_by_outcome(stats: &NodeStats) -> String {
    let mut text = format!("{} in all", stats.requests.values().sum::<u64>());
    for (outcome, &count) in &stats.requests {
        if count > 0 {
            text += &format!(", {count} {outcome}");
        }
    }
    text
}

/// The bytes served, and the share of each source.
fn served_by_source(stats: &NodeStats) -> String {
    let total = served(stats);
    let mut text = ByteSize(total).to_string();
    if total > 0 {
        for source in ["memory", "disk", "peer", "origin"] {
            let bytes = stats.served_bytes.get(source).copied().unwrap_or(0);
            text += &format!(", {} {source}", percent(bytes, total));
        }
    }
    text
}

fn list(names: &[String]) -> String {
    if names.is_empty() {
        "none".to_owned()
    } else {
        names.join(", ")
    }
}

/// The disks in a node's status. Release 0.1.0 gives only `healthy`.
#[derive(Deserialize)]
struct Disks {
    healthy: bool,
    #[serde(default)]
    disks: Vec<DiskStatus>,
}

fn describe_disks(disks: Option<&Disks>) -> Vec<String> {
    let Some(Disks { healthy, disks }) = disks else {
        return vec!["none".to_owned()];
    };
    if disks.is_empty() {
        return vec![if *healthy { "healthy" } else { "failing" }.to_owned()];
    }
    let describe = |disk: &DiskStatus| {
        let state = if disk.problem.is_none() {
            "healthy"
        } else {
            "failing"
        };
        let [used, capacity] = [disk.used_bytes, disk.capacity_bytes].map(ByteSize);
        format!("{state}, {used} of {capacity} in {}", disk.path)
    };
    disks.iter().map(describe).collect()
}

fn describe_node(node: &Node) -> Vec<String> {
    let stats = &node.stats;
    let state = if node.draining { "draining" } else { "ready" };
    let uptime = humantime::format_duration(Duration::from_secs(stats.uptime_seconds as u64));
    let summary = format!(
        "{}, {state}, version {}, up {uptime}",
        node.name, stats.version
    );
    let fetched = ByteSize(stats.origin_received_bytes);

    let mut rows = Vec::new();
    let mut add = |label: &str, text: String| rows.push([label.to_owned(), text]);
    add("node", summary);
    add("connections", node.connections.to_string());
    add("requests", requests_by_outcome(stats));
    add("hit ratio", hit_ratio(stats));
    add("served", served_by_source(stats));
    add("from origins", fetched.to_string());
    add(
        "memory",
        format!("{}, under {}", memory(stats), node.policy),
    );
    for disk in describe_disks(node.disk.as_ref()) {
        add("disk", disk);
    }
    if matches!(node.placement.as_str(), "pool" | "edge") {
        add("placement", node.placement.clone());
    } else {
        let kept = ByteSize(stats.kept_bytes);
        add("placement", format!("{}, keeping {kept}", node.placement));
    }
    for route in &node.routes {
        add("route", route.clone());
    }
    if node.epoch > 0 {
        let cluster = format!(
            "epoch {}; neighbours: {}; avoided: {}",
            node.epoch,
            list(&node.neighbours),
            list(&node.ejected)
        );
        add("cluster", cluster);
    }
    for warning in &stats.warnings {
        add("TROUBLE", warning.clone());
    }
    columns(rows)
}

fn describe_cluster(cluster: &Cluster) -> Vec<String> {
    let headings = [
        "NODE",
        "STATE",
        "CONNECTIONS",
        "HIT RATIO",
        "SERVED",
        "FROM ORIGINS",
        "MEMORY",
        "URL",
    ];
    let mut rows = vec![headings.map(String::from)];
    let mut warnings = Vec::new();
    for member in &cluster.nodes {
        let stats = member.stats.clone().unwrap_or_default();
        let state = match member.phase {
            Some(Phase::Ready) if stats.warnings.is_empty() => "ready",
            Some(Phase::Ready) => "troubled",
            Some(Phase::Draining) => "draining",
            Some(Phase::Gone) | None => "gone",
        };
        rows.push([
            member.name.clone(),
            state.to_owned(),
            member.connections.unwrap_or(0).to_string(),
            hit_ratio(&stats),
            ByteSize(served(&stats)).to_string(),
            ByteSize(stats.origin_received_bytes).to_string(),
            memory(&stats),
            member.url.clone(),
        ]);
        for warning in &stats.warnings {
            warnings.push(format!("TROUBLE on {}: {warning}", member.name));
        }
    }
    for Absent { name, peer_url } in &cluster.absent {
        warnings.push(format!(
            "TROUBLE on {name}: its process at {peer_url} is silent, so purges name it as pending until it is back or dismissed"
        ));
    }
    let mut lines = columns(rows);

    lines.push(format!(
        "\nTree of epoch {}, with {} links",
        cluster.epoch,
        cluster.tree.len()
    ));
    let links = cluster.tree.iter().map(|link| {
        [
            format!("  {} - {}", link.a, link.b),
            format!("{:.1} ms", link.rtt_ms),
        ]
    });
    lines.extend(columns(links.collect()));

    let groups = cluster.groups.iter().map(|group| {
        [
            format!("Group for {}", group.route),
            format!("headed by {}", group.head),
            group.members.join(", "),
        ]
    });
    lines.extend(columns(groups.collect()));

    if let Some(budget) = &cluster.budget {
        let limit = match budget.limit {
            Some(limit) => format!("a budget of {limit}"),
            None => "no limit".to_owned(),
        };
        lines.push(format!(
            "Spend an hour: {:.4} now and {:.4} on average, under {limit}",
            budget.spend, budget.mean_spend
        ));
    }
    lines.extend(warnings);
    lines
}

/// Formats rows as aligned columns. Control characters are replaced by spaces.
fn columns<const N: usize>(rows: Vec<[String; N]>) -> Vec<String> {
    let widths: [_; N] = std::array::from_fn(|column| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
            .min(80)
    });
    let cell = |(text, width): (&String, usize)| {
        format!("{:width$}  ", text.replace(char::is_control, " "))
    };
    rows.iter()
        .map(|row| row.iter().zip(widths).map(cell).collect())
        .collect()
}
