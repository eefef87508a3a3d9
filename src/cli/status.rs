//! `spancast status`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use serde::Deserialize;
use serde_json::Value;

use super::operator::{Access, Operator, USUAL_ADMIN};
use crate::config::BaseUrl;
use crate::overlay::TreeLink;
use crate::wire::{NodeStats, Phase};

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Arguments {
    /// A node's admin port
    #[arg(long, value_name = "URL", default_value = USUAL_ADMIN, env = "SPANCAST_ADMIN")]
    admin: BaseUrl,
    /// A manager, for the whole cluster in place of one node; of several, the first that answers
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    manager: Vec<BaseUrl>,
    /// Print the JSON of /v1/status or /v1/topology
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    access: Access,
}

#[derive(Deserialize)]
struct Node {
    name: String,
    draining: bool,
    connections: u64,
    policy: String,
    placement: String,
    disk: Option<Value>,
    routes: Vec<String>,
    epoch: u64,
    neighbours: Vec<String>,
    avoided: Vec<String>,
    #[serde(rename = "vitals")]
    stats: NodeStats,
}

#[derive(Deserialize)]
struct Cluster {
    epoch: u64,
    nodes: Vec<Member>,
    tree: Vec<TreeLink>,
    groups: Vec<Group>,
    budget: Option<Budget>,
}

#[derive(Deserialize)]
struct Group {
    route: String,
    head: String,
    members: Vec<String>,
}

#[derive(Deserialize)]
struct Budget {
    limit: Option<f64>,
    spend: f64,
    mean_spend: f64,
}

#[derive(Deserialize)]
struct Member {
    name: String,
    url: String,
    phase: Option<Phase>,
    connections: Option<u64>,
    #[serde(rename = "vitals")]
    stats: Option<NodeStats>,
}

pub async fn run(
    Arguments {
        admin,
        manager,
        json,
        access,
    }: Arguments,
) -> Result<()> {
    let operator = Operator::new(access)?;
    let manager = operator.choose(&manager).await;
    let (base, route) = manager.map_or((&admin, "/v1/status"), |manager| (manager, "/v1/topology"));
    let response: Value = operator
        .get(base, route, TIMEOUT)
        .await
        .with_context(|| format!("no status from {base}"))?;
    let unknown =
        || format!("the status from {base} is not in a form that this version knows; try --json");
    let lines = match manager {
        _ if json => vec![serde_json::to_string_pretty(&response)?],
        Some(_) => of_cluster(&serde_json::from_value(response).with_context(unknown)?),
        None => of_node(&serde_json::from_value(response).with_context(unknown)?),
    };
    Ok(lines
        .iter()
        .try_for_each(|line| writeln!(io::stdout(), "{}", line.trim_end()))?)
}

fn percent(part: u64, whole: u64) -> String {
    if whole == 0 {
        "-".to_owned()
    } else {
        format!("{:.1}%", part as f64 / whole as f64 * 100.0)
    }
}

/// Of the requests that the cache could have answered.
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

fn of_node(node: &Node) -> Vec<String> {
    let stats = &node.stats;
    let uptime = humantime::format_duration(Duration::from_secs(stats.uptime_seconds as u64));
    let outcomes = stats
        .requests
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(outcome, count)| format!(", {count} {outcome}"));
    let share = |source: &str| {
        format!(
            ", {} {source}",
            percent(
                stats.served_bytes.get(source).copied().unwrap_or(0),
                served(stats)
            )
        )
    };
    let sources = if served(stats) > 0 {
        ["memory", "disk", "peer", "origin"].map(share).concat()
    } else {
        String::new()
    };
    let list = |names: &[String]| {
        if names.is_empty() {
            "none".to_owned()
        } else {
            names.join(", ")
        }
    };
    let mut rows = vec![
        (
            "node",
            format!(
                "{}, {}, version {}, up {uptime}",
                node.name,
                if node.draining { "draining" } else { "ready" },
                stats.version
            ),
        ),
        ("connections", node.connections.to_string()),
        (
            "requests",
            format!(
                "{} in all{}",
                stats.requests.values().sum::<u64>(),
                outcomes.collect::<String>()
            ),
        ),
        ("hit ratio", hit_ratio(stats)),
        ("served", format!("{}{sources}", ByteSize(served(stats)))),
        (
            "from origins",
            ByteSize(stats.origin_received_bytes).to_string(),
        ),
        (
            "memory",
            format!("{}, under {}", memory(stats), node.policy),
        ),
        (
            "disk",
            node.disk
                .as_ref()
                .map_or("none", |disk| {
                    if disk["healthy"] == true {
                        "healthy"
                    } else {
                        "failing"
                    }
                })
                .to_owned(),
        ),
    ];
    let kept = format!("{}, keeping {}", node.placement, ByteSize(stats.kept_bytes));
    rows.extend((node.placement != "edge").then_some(("placement", kept)));
    rows.extend(node.routes.iter().map(|route| ("route", route.clone())));
    let cluster = format!(
        "epoch {}; neighbours: {}; avoided: {}",
        node.epoch,
        list(&node.neighbours),
        list(&node.avoided)
    );
    rows.extend((node.epoch > 0).then_some(("cluster", cluster)));
    rows.extend(
        stats
            .warnings
            .iter()
            .map(|trouble| ("TROUBLE", trouble.clone())),
    );
    columns(
        rows.into_iter()
            .map(|(label, text)| [label.to_owned(), text])
            .collect(),
    )
}

fn of_cluster(cluster: &Cluster) -> Vec<String> {
    let mut rows = vec![
        [
            "NODE",
            "STATE",
            "CONNECTIONS",
            "HIT RATIO",
            "SERVED",
            "FROM ORIGINS",
            "MEMORY",
            "URL",
        ]
        .map(String::from),
    ];
    let mut warnings = Vec::new();
    for Member {
        name,
        url,
        phase,
        connections,
        stats,
    } in &cluster.nodes
    {
        let stats = stats.clone().unwrap_or_default();
        let state = match phase {
            Some(Phase::Ready) if stats.warnings.is_empty() => "ready",
            Some(Phase::Ready) => "troubled",
            Some(Phase::Draining) => "draining",
            Some(Phase::Gone) | None => "gone",
        };
        let [served, fetched] =
            [served(&stats), stats.origin_received_bytes].map(|bytes| ByteSize(bytes).to_string());
        let connections = connections.unwrap_or(0).to_string();
        rows.push([
            name.clone(),
            state.to_owned(),
            connections,
            hit_ratio(&stats),
            served,
            fetched,
            memory(&stats),
            url.clone(),
        ]);
        warnings.extend(
            stats
                .warnings
                .iter()
                .map(|trouble| format!("TROUBLE on {name}: {trouble}")),
        );
    }
    let links = cluster.tree.iter().map(|link| {
        [
            format!("  {} - {}", link.a, link.b),
            format!("{:.1} ms", link.rtt_ms),
        ]
    });
    let heading = format!(
        "\nTree of epoch {}, with {} links",
        cluster.epoch,
        cluster.tree.len()
    );
    let groups = cluster.groups.iter().map(
        |Group {
             route,
             head,
             members,
         }| {
            [
                format!("Group for {route}"),
                format!("headed by {head}"),
                members.join(", "),
            ]
        },
    );
    let budget = cluster.budget.iter().map(
        |Budget {
             limit,
             spend,
             mean_spend,
         }| {
            let limit = limit.map_or("no limit".to_owned(), |limit| {
                format!("a budget of {limit}")
            });
            format!("Spend an hour: {spend:.4} now and {mean_spend:.4} on average, under {limit}")
        },
    );
    [
        columns(rows),
        vec![heading],
        columns(links.collect()),
        columns(groups.collect()),
        budget.collect(),
        warnings,
    ]
    .concat()
}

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
