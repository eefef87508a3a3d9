//! `spancast get`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use percent_encoding::percent_decode_str;
use reqwest::redirect::Policy;

use super::signals::StopSignals;
use crate::client::{Download, Output, nearest_first};
use crate::config::BaseUrl;
use crate::http_cache::{RangeSpec, parse_range};
use crate::wire::http_client;

const MAX_REDIRECTS: usize = 5;

/// The arguments of `spancast get`.
#[derive(clap::Args)]
pub struct Arguments {
    /// Path to download, such as /film.mp4
    path: String,
    /// URL of a manager that lists the nodes; repeat it if there are several
    #[arg(
        long,
        value_name = "URL",
        required = true,
        value_delimiter = ',',
        env = "SPANCAST_MANAGER"
    )]
    manager: Vec<BaseUrl>,
    /// Output file, or - for standard output [default: the path's file name, unless that file
    /// exists]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Download only this byte range: A-B (inclusive), A- or -N for the last N bytes
    #[arg(long, value_name = "A-B", value_parser = range, allow_hyphen_values = true)]
    range: Option<RangeSpec>,
    /// PEM CA certificates to trust, instead of the system's
    #[arg(long, value_name = "FILE", env = "SPANCAST_CLUSTER_CA")]
    cluster_ca: Option<PathBuf>,
}

fn range(text: &str) -> Result<RangeSpec, &'static str> {
    match parse_range(format!("bytes={}", text.trim_start_matches("bytes=")).as_bytes()).as_deref()
    {
        Some(&[only]) => Ok(only),
        _ => Err("expected one range of bytes, such as 0-999, 1000- or -500"),
    }
}

fn default_output(target: &str) -> Result<PathBuf> {
    let path =
        percent_decode_str(target.split(['?', '#']).next().unwrap_or_default()).decode_utf8_lossy();
    let name = path
        .rsplit('/')
        .next()
        .filter(|name| !["", ".", "..", "-"].contains(name));
    let name = PathBuf::from(name.context("the path has no file name; give one with -o")?);
    if name.symlink_metadata().is_ok() {
        bail!("{} exists; name it with -o to replace it", name.display());
    }
    Ok(name)
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let Arguments {
        path,
        manager,
        output,
        range,
        cluster_ca,
    } = arguments;
    if path.starts_with("http://") || path.starts_with("https://") {
        bail!("give a path such as /film.mp4, not a URL; the manager names the hosts");
    }
    let target = if path.starts_with('/') {
        path
    } else {
        format!("/{path}")
    };
    let file = match output {
        Some(file) => file,
        None => default_output(&target)?,
    };
    let client = http_client(cluster_ca.as_deref())?
        .redirect(Policy::limited(MAX_REDIRECTS))
        .build()?;
    let (nodes, round_trips): (Vec<_>, Vec<_>) =
        nearest_first(&client, &manager).await?.into_iter().unzip();
    if let Some((node, Some(round_trip))) = nodes.first().zip(round_trips.first()) {
        eprintln!(
            "nearest of {}: {} at {}, {:.1} ms",
            nodes.len(),
            node.name,
            node.url,
            round_trip.as_secs_f64() * 1e3
        );
    }
    let mut signals = StopSignals::catch()?;
    let (bytes, node) = tokio::select! {
        done = Download::new(client, target, range, Output::open(&file)?)?.run(&nodes) => done?,
        () = signals.next() => bail!("interrupted"),
    };
    eprintln!(
        "{} from {} to {}",
        ByteSize(bytes),
        node.name,
        file.display()
    );
    Ok(())
}
