//! `spancast prefetch`. The nodes do the fetching; no content passes through this command.

use std::collections::{HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use indicatif::{ProgressBar, ProgressStyle};

use super::admin_client::{AdminClient, Credentials, DEFAULT_ADMIN_URL};
use super::location::Location;
use crate::config::{BaseUrl, read_text};
use crate::overlay::NodeName;
use crate::wire::{NodeList, PREFETCH_TIMEOUT, Prefetch, Prefetched};

const MAX_LIST_SIZE: u64 = 64 << 20;
const MAX_FILES: usize = 1_000_000;
const TIMEOUT: Duration = Duration::from_secs(10);
/// A node is skipped once this many requests in a row have failed to reach it.
const MAX_UNREACHABLE: usize = 8;

/// The arguments of `spancast prefetch`.
#[derive(clap::Args)]
pub struct Arguments {
    /// Paths, or URLs whose host selects the route; a playlist also fetches everything that it
    /// lists
    #[arg(value_name = "URL", required_unless_present = "list")]
    urls: Vec<String>,
    /// File with one path or URL per line, or - for standard input
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    /// Fetch only the playlists themselves, not the files that they list
    #[arg(long)]
    no_follow: bool,
    /// URL of a node's admin port; repeat it for several nodes
    #[arg(long, value_name = "URL", value_delimiter = ',', default_value = DEFAULT_ADMIN_URL, env = "SPANCAST_ADMIN")]
    admin: Vec<BaseUrl>,
    /// URL of a manager whose nodes are warmed, instead of --admin; if there are several, the first
    /// that responds is used
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    manager: Vec<BaseUrl>,
    /// Warm only these nodes of the cluster [default: all that are ready]
    #[arg(long, value_name = "NAME", value_delimiter = ',', requires = "manager")]
    node: Vec<String>,
    /// Number of files that a node fetches in parallel
    #[arg(long, value_name = "N", default_value = "4", value_parser = clap::value_parser!(u8).range(1..=64))]
    parallel: u8,
    #[command(flatten)]
    credentials: Credentials,
}

/// The job of warming one node's cache.
struct Warmer<'a> {
    client: &'a AdminClient,
    /// The node's admin port, or the manager that forwards requests to it.
    base: &'a BaseUrl,
    /// The node's name, if `base` is a manager.
    node: Option<NodeName>,
    /// Whether to fetch the files that playlists list.
    follows: bool,
    parallel: usize,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let Arguments {
        urls,
        list,
        no_follow,
        admin,
        manager,
        node,
        parallel,
        credentials,
    } = arguments;
    let mut files = urls
        .iter()
        .map(|url| Location::parse(url).with_context(|| format!("{url:?}")))
        .collect::<Result<Vec<_>>>()?;
    if let Some(list) = list {
        files.extend(read_list(&list)?);
    }
    ensure!(!files.is_empty(), "the list names nothing");
    let client = AdminClient::new(credentials)?;
    let targets: Vec<_> = match client.choose_manager(&manager).await {
        Some(manager) => select_nodes(&client, manager, &node)
            .await?
            .into_iter()
            .map(|name| (manager, Some(name)))
            .collect(),
        None => admin.iter().map(|base| (base, None)).collect(),
    };
    let mut failures = 0;
    // Nodes are warmed one at a time, so that later ones fetch from a peer and not from the origin.
    for (base, node) in targets {
        let warmer = Warmer {
            client: &client,
            base,
            node,
            follows: !no_follow,
            parallel: parallel.into(),
        };
        failures += warmer.run(&files).await?;
    }
    ensure!(failures == 0, "{failures} could not be warmed");
    Ok(())
}

fn read_list(path: &Path) -> Result<Vec<Location>> {
    let source = if path == Path::new("-") {
        Path::new("/dev/stdin")
    } else {
        path
    };
    let text = read_text(source, MAX_LIST_SIZE)?;
    let mut files = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let line = line.trim().trim_matches('"');
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let file =
            Location::parse(line).with_context(|| format!("{}, line {number}", path.display()))?;
        files.push(file);
    }
    Ok(files)
}

/// The manager's ready nodes, limited to `wanted` unless that is empty.
async fn select_nodes(
    client: &AdminClient,
    manager: &BaseUrl,
    wanted: &[String],
) -> Result<Vec<NodeName>> {
    let listed: NodeList = client
        .get(manager, "/v1/nodes", TIMEOUT)
        .await
        .with_context(|| format!("no node list from {manager}"))?;
    let mut names: Vec<_> = listed.nodes.into_iter().map(|node| node.name).collect();
    names.sort();
    let ready = names.iter().map(NodeName::as_str).collect::<Vec<_>>();
    ensure!(!ready.is_empty(), "no node is ready");
    for name in wanted {
        ensure!(
            ready.contains(&name.as_str()),
            "no ready node is named {name:?}; there are {}",
            ready.join(", ")
        );
    }
    names.retain(|name| wanted.is_empty() || wanted.iter().any(|it| it == name.as_str()));
    Ok(names)
}

impl Warmer<'_> {
    /// Warms the node with `files`, and returns the number of files that failed.
    async fn run(&self, files: &[Location]) -> Result<usize> {
        let name = self
            .node
            .as_ref()
            .map_or_else(|| self.base.to_string(), NodeName::to_string);
        let style = ProgressStyle::with_template("{prefix} {wide_bar} {pos}/{len} files, {msg}")?;
        let bar = ProgressBar::new(0)
            .with_style(style)
            .with_prefix(name.clone());
        let mut seen = HashSet::new();
        // Each entry is a file and the offset to continue from.
        let mut queue = VecDeque::new();
        for file in files {
            if seen.insert(file.clone()) {
                queue.push_back((file.clone(), 0));
            }
        }
        let mut running = FuturesUnordered::new();
        let mut bytes = 0;
        let mut warmed = 0;
        let mut unreachable = 0;
        loop {
            bar.set_length(seen.len() as u64);
            while running.len() < self.parallel
                && let Some((file, from)) = queue.pop_front()
            {
                running.push(self.warm(file, from));
            }
            let Some((file, outcome)) = running.next().await else {
                break;
            };
            let warn = |text: String| bar.suspend(|| eprintln!("{name}: {}: {text}", file.path()));
            let done = match outcome {
                Ok(done) => done,
                Err(cause) => {
                    warn(format!("{cause:#}"));
                    bar.inc(1);
                    unreachable += usize::from(cause.is::<reqwest::Error>());
                    if unreachable >= MAX_UNREACHABLE {
                        break;
                    }
                    continue;
                }
            };
            bytes += done.bytes;
            unreachable = 0;
            bar.set_message(ByteSize(bytes).to_string());
            if self.follows {
                if done.skipped > 0 {
                    warn(
                        "some entries were skipped: on another host, over the limit or unreadable"
                            .to_owned(),
                    );
                }
                for target in done.urls {
                    let listed = Location {
                        root: file.root.clone(),
                        target,
                    };
                    if seen.insert(listed.clone()) {
                        queue.push_back((listed, 0));
                    }
                }
            }
            ensure!(
                seen.len() <= MAX_FILES,
                "the maximum is {MAX_FILES} files at a time"
            );
            match done.next {
                Some(next) => queue.push_front((file, next)),
                None => {
                    warmed += 1;
                    bar.inc(1);
                }
            }
        }
        bar.finish_and_clear();
        println!(
            "{name}: warmed {warmed} of {} files, {}",
            seen.len(),
            ByteSize(bytes)
        );
        Ok(seen.len() - warmed)
    }

    /// Has the node fetch a file from the offset `from`. A large file takes several calls.
    async fn warm(&self, file: Location, from: u64) -> (Location, Result<Prefetched>) {
        let request = Prefetch {
            url: format!("{}{}", file.root, file.target),
            from,
            node: self.node.clone(),
        };
        let timeout = PREFETCH_TIMEOUT + TIMEOUT;
        let outcome = self
            .client
            .post(self.base, "/v1/prefetch", &request, timeout)
            .await;
        (file, outcome)
    }
}
