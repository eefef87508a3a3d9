//! `spancast prefetch`. The nodes do the fetching; no content passes through this command.

use std::collections::{HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use indicatif::{ProgressBar, ProgressStyle};

use super::location::Location;
use super::operator::{Access, Operator, USUAL_ADMIN};
use crate::config::{BaseUrl, read_text};
use crate::overlay::NodeName;
use crate::wire::{NodeList, PREFETCH_TIMEOUT, Prefetch, Prefetched};

const MAX_LIST: u64 = 64 << 20;
const MAX_FILES: usize = 1_000_000;
const TIMEOUT: Duration = Duration::from_secs(10);
/// A node that cannot be reached this many times in a row is given up.
const MAX_SILENCES: usize = 8;

#[derive(clap::Args)]
pub struct Arguments {
    /// Paths, or URLs whose host chooses the route; a playlist brings all that it names
    #[arg(value_name = "URL", required_unless_present = "list")]
    urls: Vec<String>,
    /// A file with one on each line, or - for standard input
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    /// Warm playlists themselves, and not what they name
    #[arg(long)]
    no_follow: bool,
    /// A node's admin port; repeat it for each of several
    #[arg(long, value_name = "URL", value_delimiter = ',', default_value = USUAL_ADMIN, env = "SPANCAST_ADMIN")]
    admin: Vec<BaseUrl>,
    /// A manager, whose nodes are warmed in place of --admin; of several, the first that answers
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    manager: Vec<BaseUrl>,
    /// Only these of the manager's nodes [default: all that are ready]
    #[arg(long, value_name = "NAME", value_delimiter = ',', requires = "manager")]
    node: Vec<String>,
    /// How many files a node fetches at once
    #[arg(long, value_name = "N", default_value = "4", value_parser = clap::value_parser!(u8).range(1..=64))]
    parallel: u8,
    #[command(flatten)]
    access: Access,
}

/// The warming of one node.
struct Errand<'a> {
    operator: &'a Operator,
    base: &'a BaseUrl,
    node: Option<NodeName>,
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
        access,
    } = arguments;
    let mut files = urls
        .iter()
        .map(|url| Location::parse(url).with_context(|| format!("{url:?}")))
        .collect::<Result<Vec<_>>>()?;
    files.extend(
        list.as_deref()
            .map(read_list)
            .transpose()?
            .into_iter()
            .flatten(),
    );
    ensure!(!files.is_empty(), "the list names nothing");
    let operator = Operator::new(access)?;
    let places: Vec<_> = match operator.choose(&manager).await {
        Some(manager) => chosen(&operator, manager, &node)
            .await?
            .into_iter()
            .map(|name| (manager, Some(name)))
            .collect(),
        None => admin.iter().map(|base| (base, None)).collect(),
    };
    let mut failures = 0;
    // One after another, so that the later nodes get it from the first and not from the origin.
    for (base, node) in places {
        failures += Errand {
            operator: &operator,
            base,
            node,
            follows: !no_follow,
            parallel: parallel.into(),
        }
        .run(&files)
        .await?;
    }
    ensure!(failures == 0, "{failures} could not be warmed");
    Ok(())
}

fn read_list(path: &Path) -> Result<Vec<Location>> {
    let text = read_text(
        if path == Path::new("-") {
            Path::new("/dev/stdin")
        } else {
            path
        },
        MAX_LIST,
    )?;
    let lines = text
        .lines()
        .map(|line| line.trim().trim_matches('"'))
        .zip(1..);
    let lines = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    lines
        .map(|(line, number)| {
            Location::parse(line).with_context(|| format!("{}, line {number}", path.display()))
        })
        .collect()
}

async fn chosen(
    operator: &Operator,
    manager: &BaseUrl,
    wanted: &[String],
) -> Result<Vec<NodeName>> {
    let listed: NodeList = operator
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

impl Errand<'_> {
    /// Gives the number of files that failed.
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
        let mut queue: VecDeque<_> = files
            .iter()
            .filter(|&file| seen.insert(file.clone()))
            .map(|file| (file.clone(), 0))
            .collect();
        let (mut running, mut bytes, mut warmed, mut silences) = (FuturesUnordered::new(), 0, 0, 0);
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
            let complain =
                |text: String| bar.suspend(|| eprintln!("{name}: {}: {text}", file.path()));
            let done = match outcome {
                Ok(done) => done,
                Err(cause) => {
                    complain(format!("{cause:#}"));
                    bar.inc(1);
                    silences += usize::from(cause.is::<reqwest::Error>());
                    if silences >= MAX_SILENCES {
                        break;
                    } else {
                        continue;
                    }
                }
            };
            (bytes, silences) = (bytes + done.bytes, 0);
            bar.set_message(ByteSize(bytes).to_string());
            if self.follows && done.skipped > 0 {
                complain(
                    "not all that it names is followed: some is on another host, past the limit or unreadable"
                        .to_owned(),
                );
            }
            let named = done
                .urls
                .into_iter()
                .filter(|_| self.follows)
                .map(|target| Location {
                    root: file.root.clone(),
                    target,
                });
            queue.extend(
                named
                    .filter(|file| seen.insert(file.clone()))
                    .map(|file| (file, 0)),
            );
            ensure!(
                seen.len() <= MAX_FILES,
                "the most is {MAX_FILES} files at a time"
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

    async fn warm(&self, file: Location, from: u64) -> (Location, Result<Prefetched>) {
        let order = Prefetch {
            url: format!("{}{}", file.root, file.target),
            from,
            node: self.node.clone(),
        };
        (
            file,
            self.operator
                .post(
                    self.base,
                    "/v1/prefetch",
                    &order,
                    PREFETCH_TIMEOUT + TIMEOUT,
                )
                .await,
        )
    }
}
