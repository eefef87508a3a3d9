//! `spancast prefetch`. The nodes do the fetching; no content passes through this command.

use std::collections::{HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use indicatif::{ProgressBar, ProgressStyle};

use super::admin_client::{AdminClient, Credentials, DEFAULT_ADMIN_URL};
use super::location::Location;
use crate::config::{BaseUrl, read_text};
use crate::http_cache::playlist::Variables;
use crate::http_cache::warming_headers;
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
    /// Header to send with each request, for responses that vary on it; repeat it for several
    #[arg(long, value_name = "NAME: VALUE")]
    header: Vec<String>,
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
    headers: &'a [String],
}

/// A file to warm.
#[derive(Clone, PartialEq, Eq, Hash)]
struct File {
    location: Location,
    /// The variables of the playlist that listed it. Other values make a playlist list other files.
    variables: Arc<Variables>,
}

/// What a node was left without.
struct Shortfall {
    failed: usize,
    skipped: usize,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let Arguments {
        urls,
        list,
        no_follow,
        header,
        admin,
        manager,
        node,
        parallel,
        credentials,
    } = arguments;
    warming_headers(&header).context("--header")?;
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
    let mut failed = 0;
    let mut skipped = 0;
    // Nodes are warmed one at a time, so that later ones fetch from a peer and not from the origin.
    for (base, node) in targets {
        let warmer = Warmer {
            client: &client,
            base,
            node,
            follows: !no_follow,
            parallel: parallel.into(),
            headers: &header,
        };
        let shortfall = warmer.run(&files).await?;
        failed += shortfall.failed;
        skipped += shortfall.skipped;
    }
    match (failed, skipped) {
        (0, 0) => Ok(()),
        (_, 0) => bail!("{failed} could not be warmed"),
        (0, _) => bail!("{skipped} skipped"),
        _ => bail!("{failed} could not be warmed, and {skipped} skipped"),
    }
}

/// The files that the response for `playlist` lists.
fn listed_files(playlist: &Location, done: Prefetched) -> Result<Vec<File>> {
    let variables = Arc::new(done.variables);
    let on_same_host = done.urls.into_iter().map(|target| {
        let root = playlist.root.clone();
        Ok(Location { root, target })
    });
    let on_other_hosts = done.other_urls.iter().map(|url| Location::parse(url));
    let to_file = |location| File {
        location,
        variables: variables.clone(),
    };
    on_same_host
        .chain(on_other_hosts)
        .map(|location| location.map(to_file))
        .collect()
}

/// Warns of each thing that a playlist's response leaves out, and returns how many there are.
fn report_skips(done: &Prefetched, warn: impl Fn(String)) -> usize {
    for skip in &done.skips {
        let text = format!("skipped {}: {}", skip.url, skip.reason);
        // The URL is an origin's text, and goes to a terminal.
        warn(text.replace(char::is_control, "?"));
    }
    let skipped = done.skipped.saturating_sub(done.other_urls.len());
    let unnamed = skipped.saturating_sub(done.skips.len());
    if unnamed > 0 && done.skips.is_empty() {
        warn(format!(
            "skipped {unnamed}, which this release of the node or manager does not name"
        ));
    } else if unnamed > 0 {
        warn(format!("skipped {unnamed} more"));
    }
    skipped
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
    /// Warms the node with `files`.
    async fn run(&self, files: &[Location]) -> Result<Shortfall> {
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
        for location in files {
            let file = File {
                location: location.clone(),
                variables: Arc::default(),
            };
            if seen.insert(file.clone()) {
                queue.push_back((file, 0));
            }
        }
        let mut running = FuturesUnordered::new();
        let mut bytes = 0;
        let mut warmed = 0;
        let mut skipped = 0;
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
            let path = file.location.path();
            let warn = |text: String| bar.suspend(|| eprintln!("{name}: {path}: {text}"));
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
            let next = done.next;
            if self.follows {
                skipped += report_skips(&done, warn);
                for listed in listed_files(&file.location, done)? {
                    if seen.insert(listed.clone()) {
                        queue.push_back((listed, 0));
                    }
                }
            }
            ensure!(
                seen.len() <= MAX_FILES,
                "the maximum is {MAX_FILES} files at a time"
            );
            match next {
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
        Ok(Shortfall {
            failed: seen.len() - warmed,
            skipped,
        })
    }

    /// Has the node fetch a file from the offset `from`. A large file takes several calls.
    async fn warm(&self, file: File, from: u64) -> (File, Result<Prefetched>) {
        let request = Prefetch {
            url: format!("{}{}", file.location.root, file.location.target),
            from,
            node: self.node.clone(),
            headers: self.headers.to_vec(),
            variables: Variables::clone(&file.variables),
        };
        let timeout = PREFETCH_TIMEOUT + TIMEOUT;
        let outcome = self
            .client
            .post(self.base, "/v1/prefetch", &request, timeout)
            .await;
        (file, outcome)
    }
}
