//! `spancast demo`.

mod origin;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, FromArgMatches};
use tokio::runtime::Handle;
use tokio::time::Instant;

use super::signals::StopSignals;
use crate::config::{Secret, Secrets, command};
use crate::support::spawn;
use crate::telemetry::{LogLevel, start_log};
use crate::wire::{Service, listen};
use crate::{manager, node};

const NAMES: [&str; 3] = ["a", "b", "c"];
/// Lets the status page's player fetch from the nodes.
const BROWSER_FLAGS: &str = "--cors-origin * --signed false";
/// Under `edge`, whichever node is asked first goes to the origin, as the demo says that it will. The
/// default deadline follows the origin's response time, which is so short here that on a busy machine
/// the promised peer hit would be a miss.
const CLUSTER_FLAGS: &str = "--placement edge --query-deadline-min 1s --query-deadline-max 1s";
const CONVERGE_TIMEOUT: Duration = Duration::from_secs(20);

/// The arguments of `spancast demo`.
#[derive(clap::Args)]
pub struct Arguments {
    /// Serve the files in this directory instead of the built-in clip
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

/// A loopback address with `port` if it is free, or else with port 0, for any free port.
fn loopback(port: u16) -> SocketAddr {
    let is_free = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    (Ipv4Addr::LOCALHOST, if is_free { port } else { 0 }).into()
}

/// Parses settings from flags alone, so that the user's environment does not affect the demo.
fn settings<T: Args + FromArgMatches>(flags: &str) -> Result<T> {
    let matches = command::<T>("demo").try_get_matches_from(flags.split(' '))?;
    Ok(T::from_arg_matches(&matches)?)
}

pub async fn run(arguments: Arguments) -> Result<()> {
    start_log(LogLevel::Warn);
    let mut signals = StopSignals::catch()?;
    let (router, path) = origin::routes(arguments.dir.as_deref())?;
    let listener = listen(loopback(8000), "the demo's origin")?;
    let origin = listener.local_addr()?;
    spawn(Service { router, tls: None }.run(listener, vec![Handle::current()]));

    let secrets = Secrets {
        cluster: vec![Secret::random()],
        admin: None,
    };
    let manager = manager::start(
        settings(&format!("--listen {}", loopback(9000)))?,
        &secrets,
        Some(path.clone()),
    )
    .await?;
    let mut nodes = Vec::new();
    for (name, offset) in NAMES.into_iter().zip(0..) {
        let ports = format!(
            "--listen {} --admin-listen {} --peer-listen 0 --threads 1",
            loopback(8080 + offset),
            loopback(9080 + offset)
        );
        let flags = format!(
            "--name {name} --origin http://{origin} --manager http://{} {ports} {BROWSER_FLAGS} {CLUSTER_FLAGS}",
            manager.address
        );
        nodes.push(node::start(settings(&flags)?, &secrets).await?);
    }
    let started = Instant::now();
    while !manager.has_converged(nodes.len()) {
        ensure!(
            started.elapsed() < CONVERGE_TIMEOUT,
            "the nodes did not form a tree"
        );
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    print_instructions(origin, manager.address, &nodes, &path)?;
    signals.next().await;
    Ok(())
}

fn print_instructions(
    origin: SocketAddr,
    manager: SocketAddr,
    nodes: &[node::Running],
    path: &str,
) -> io::Result<()> {
    let mut out = io::stdout().lock();
    writeln!(
        out,
        "origin   http://{origin}{path}\nmanager  http://{manager}/"
    )?;
    for (name, node) in NAMES.into_iter().zip(nodes) {
        writeln!(
            out,
            "node {name}   http://{}{path}   metrics: http://{}/metrics",
            node.address, node.admin_address
        )?;
    }
    writeln!(
        out,
        "\nRun these in another terminal, and read the Cache-Status of each:"
    )?;
    let steps = [
        (
            0,
            "A miss: node a fetches it from the origin (detail=origin)",
        ),
        (1, "A peer hit: node b gets it from node a (detail=peer)"),
        (1, "A local hit: node b has it now (hit)"),
    ];
    for (node, description) in steps {
        writeln!(
            out,
            "\n  # {description}\n  curl -s -D - -o /dev/null http://{}{path}",
            nodes[node].address
        )?;
    }
    writeln!(
        out,
        "\nOpen http://{manager}/ in a browser to see the tree and play the clip."
    )?;
    writeln!(out, "Press Ctrl-C to stop.")
}
