//! `spancast plan`.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::Serialize;

use super::measurements::{self, MAX_FILE};
use crate::config::{alpha, read_text};
use crate::overlay::{DEFAULT_ALPHA, NodeName, Table, Tree, TreeLink};

/// The arguments of `spancast plan`.
#[derive(clap::Args)]
pub struct Arguments {
    /// CSV file with the columns src, dst, rtt_ms and, optionally, hops
    file: PathBuf,
    /// Weight of delay in a link's cost, from 0 to 1; hop count gets the rest of the weight
    #[arg(long, visible_alias = "delay-weight", default_value_t = DEFAULT_ALPHA, value_parser = alpha)]
    alpha: f64,
    /// Print JSON in the format of the manager's /v1/topology
    #[arg(long)]
    json: bool,
}

/// The output of `--json`.
#[derive(Serialize)]
struct Plan<'a> {
    nodes: Vec<BTreeMap<&'static str, &'a NodeName>>,
    tree: Vec<TreeLink>,
    tables: BTreeMap<NodeName, Table>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let text = read_text(&arguments.file, MAX_FILE)?;
    let network =
        measurements::read(&text).with_context(|| arguments.file.display().to_string())?;
    let tree = Tree::spanning(&network, arguments.alpha);
    if tree.parts() > 1 {
        eprintln!(
            "warning: the nodes fall into {} groups that no link joins; each gets its own tree",
            tree.parts()
        );
    }
    let mut out = BufWriter::new(io::stdout().lock());
    if arguments.json {
        let nodes = tree
            .nodes()
            .iter()
            .map(|name| [("name", name)].into())
            .collect();
        let plan = Plan {
            nodes,
            tree: tree.links(),
            tables: tree.tables(),
        };
        serde_json::to_writer(&mut out, &plan).map_err(io::Error::from)?;
        writeln!(out)?;
    } else {
        describe(&tree, &mut out)?;
    }
    Ok(out.flush()?)
}

fn describe(tree: &Tree, out: &mut impl Write) -> io::Result<()> {
    let links = tree.links();
    let width = tree
        .nodes()
        .iter()
        .map(|name| name.as_str().chars().count())
        .max()
        .unwrap_or(0)
        .min(40);
    let sum = links.iter().fold(0.0, |sum, link| sum + link.rtt_ms);
    writeln!(
        out,
        "Tree: {} nodes, {} links, round trips sum to {sum:.1} ms",
        tree.nodes().len(),
        links.len()
    )?;
    for TreeLink {
        a,
        b,
        weight,
        rtt_ms,
    } in links
    {
        writeln!(
            out,
            "  {a:width$}  {b:width$}  {rtt_ms:8.1} ms  weight {weight:.3}"
        )?;
    }
    writeln!(
        out,
        "\nTables: each next hop, and the destinations behind it"
    )?;
    for (name, table, _) in tree.paths() {
        let mut behind = BTreeMap::<_, Vec<_>>::new();
        for (destination, hop) in table.routes() {
            behind.entry(hop).or_default().push(destination.to_string());
        }
        writeln!(out, "  {name}")?;
        for (hop, destinations) in behind {
            writeln!(out, "    via {hop}: {}", destinations.join(", "))?;
        }
    }
    Ok(())
}
