//! Reads a network from a matrix of round trips, or from node-link JSON.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use foldhash::HashMap;
use serde::Deserialize;
use serde_json::Value;

use super::graph::Graph;
use super::topology::Topology;
use crate::config::{decimal, delimiter_of, excerpt};
use crate::overlay::{MAX_NODES, MAX_RTT_MS, Measurement, Network, NodeName};

/// Light in fibre goes 200 km in a millisecond, and a round trip is twice the distance.
const KM_PER_MS_OF_RTT: f64 = 100.0;

/// A network in the node-link JSON format.
#[derive(Deserialize)]
struct NodeLink {
    nodes: Vec<Node>,
    #[serde(alias = "edges")]
    links: Vec<Link>,
}

/// A router in node-link JSON.
#[derive(Deserialize)]
struct Node {
    id: Value,
    name: Option<Value>,
}

/// A link in node-link JSON. Its round trip is `rtt_ms`, or else follows from `dist`, in km.
#[derive(Deserialize)]
struct Link {
    source: Value,
    target: Value,
    rtt_ms: Option<f64>,
    dist: Option<f64>,
}

fn text_of(value: &Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned)
}

/// Reads node-link JSON. Every router is a site. Sites take their routers' names if every router
/// has a distinct one, and otherwise their ids.
pub fn read_node_link(text: &str) -> Result<Topology> {
    let NodeLink { nodes, links } =
        serde_json::from_str(text).context("expected JSON with nodes and links")?;
    ensure!(nodes.len() <= MAX_NODES, "the most is {MAX_NODES} nodes");
    let routers: HashMap<_, _> = nodes
        .iter()
        .map(|node| text_of(&node.id))
        .zip(0..)
        .collect();
    ensure!(routers.len() == nodes.len(), "two nodes have the same id");
    let mut graph = Graph::new(nodes.len());
    for (link, number) in links.iter().zip(1..) {
        let router = |id: &Value| {
            let id = text_of(id);
            routers.get(&id).copied().with_context(|| {
                format!(
                    "link {number}: no node has the id {}",
                    excerpt(id.as_bytes())
                )
            })
        };
        let rtt_ms = link
            .rtt_ms
            .or(link.dist.map(|km| km / KM_PER_MS_OF_RTT))
            .filter(|ms| (0.0..=MAX_RTT_MS).contains(ms));
        let rtt_ms = rtt_ms.with_context(|| {
            format!("link {number}: expected rtt_ms, or dist in km, of 0 or more")
        })?;
        graph.join(router(&link.source)?, router(&link.target)?, rtt_ms);
    }
    let names: BTreeSet<_> = nodes
        .iter()
        .filter_map(|node| node.name.as_ref())
        .map(text_of)
        .collect();
    let has_distinct_names = names.len() == nodes.len();
    let site_name = |node: &Node| match &node.name {
        Some(name) if has_distinct_names => text_of(name),
        _ => text_of(&node.id),
    };
    let sites = nodes
        .iter()
        .map(|node| site_name(node).as_str().into())
        .zip(0..)
        .collect();
    Topology::of_graph(&graph, sites)
}

/// The number and cells of each line that is neither blank nor a comment.
fn rows(text: &str) -> impl Iterator<Item = (usize, Vec<&str>)> {
    let lines = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty() && !line.starts_with('#'));
    lines.map(|(number, line)| {
        let delimiter = char::from(delimiter_of(line.as_bytes()));
        let mut cells: Vec<_> = if line.contains(delimiter) {
            line.split(delimiter)
                .map(|cell| cell.trim().trim_matches('"'))
                .take(MAX_NODES + 2)
                .collect()
        } else {
            line.split_whitespace().take(MAX_NODES + 2).collect()
        };
        cells.pop_if(|last| last.is_empty());
        (number, cells)
    })
}

/// Whether the text is a matrix: it begins with a row of numbers, and is not a `src,dst,rtt_ms`
/// list whose names are numbers. Such a list has at most four columns, so a matrix that small must
/// have zeros on its diagonal.
pub fn is_a_matrix(text: &str) -> bool {
    let Some((_, cells)) = rows(text).next() else {
        return false;
    };
    let is_numeric = cells
        .iter()
        .all(|cell| cell.is_empty() || decimal(cell.as_bytes()).is_some());
    let has_zero_diagonal = || {
        rows(text).enumerate().all(|(row, (_, cells))| {
            cells.get(row).and_then(|cell| decimal(cell.as_bytes())) == Some(0.0)
        })
    };
    is_numeric && (cells.len() > 4 || has_zero_diagonal())
}

/// Reads a square matrix of round trips in milliseconds. Sites are named by their row numbers,
/// which start at 1. A cell that is empty, NaN, or 0 or less was not measured.
pub fn read_matrix(text: &str) -> Result<Topology> {
    let width = rows(text).next().map_or(0, |(_, cells)| cells.len());
    ensure!(width <= MAX_NODES, "the most is {MAX_NODES} nodes");
    let names: Vec<NodeName> = (1..=width)
        .map(|number| number.to_string().as_str().into())
        .collect();
    let mut network = Network::default();
    let mut sources = names.iter();
    for (line, cells) in rows(text) {
        let from = sources.next().with_context(|| {
            format!("line {line}: a matrix of {width} columns has {width} rows")
        })?;
        ensure!(
            cells.len() == width,
            "line {line}: it has {} numbers, and the first has {width}",
            cells.len()
        );
        network.add_node(from);
        for (to, cell) in names.iter().zip(cells).filter(|(_, cell)| !cell.is_empty()) {
            match decimal(cell.as_bytes()) {
                Some(rtt_ms) if rtt_ms <= 0.0 || rtt_ms.is_nan() => {}
                Some(rtt_ms @ ..=MAX_RTT_MS) => {
                    network.add(from, to, Measurement { rtt_ms, hops: None })
                }
                _ => bail!(
                    "line {line}: column {to} is {}; expected milliseconds",
                    excerpt(cell.as_bytes())
                ),
            }
        }
    }
    ensure!(
        sources.len() == 0,
        "the matrix has {width} columns and only {} rows",
        width - sources.len()
    );
    Topology::of_measurements(&network)
}

#[test]
fn fuzz_networks() {
    let json = r#"{"nodes":[{"id":0,"name":"a"},{"id":"b"},{"id":2}],
        "links":[{"source":0,"target":"b","rtt_ms":1.5},{"source":2,"target":0,"dist":300}]}"#;
    crate::fuzz::run(
        &[json, "0 1.5 20\n2 0 NaN\n20 3 0\n", "0;1,5\n2;0\n"],
        |input| {
            let text = String::from_utf8_lossy(input);
            if is_a_matrix(&text) {
                read_matrix(&text).is_ok()
            } else {
                read_node_link(&text).is_ok()
            }
        },
    );
}
