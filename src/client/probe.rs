//! Lists the ready nodes, and measures the round-trip time to each.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use http::StatusCode;
use reqwest::Client;
use tokio::time::Instant;

use crate::config::BaseUrl;
use crate::support::spawn;
use crate::wire::{ApiError, ClientReport, ListedNode, NodeList, route};

const MANAGER_TIMEOUT: Duration = Duration::from_secs(5);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const PARALLEL_PROBES: usize = 3;
/// Once one node has responded, the others get this long, so that a frozen node delays the download
/// only a little.
const GRACE: Duration = Duration::from_millis(200);

/// Every ready node with its round-trip time, nearest first. Nodes that did not respond in time
/// come last, with `None`. The times are also reported to the manager, which steers by them.
pub async fn nearest_first(
    client: &Client,
    managers: &[BaseUrl],
) -> Result<Vec<(ListedNode, Option<Duration>)>> {
    let (manager, nodes) = list_nodes(client, managers).await?;
    let mut round_trips = vec![None; nodes.len()];
    let probe = async |(position, node)| (position, round_trip(client, node).await);
    let mut probes: FuturesUnordered<_> = nodes.iter().enumerate().map(probe).collect();
    let mut deadline = Instant::now() + 2 * PROBE_TIMEOUT;
    while let Ok(Some((position, measured))) =
        tokio::time::timeout_at(deadline, probes.next()).await
    {
        round_trips[position] = measured;
        if measured.is_some() {
            deadline = deadline.min(Instant::now() + GRACE);
        }
    }
    drop(probes);
    let mut nodes: Vec<_> = nodes.into_iter().zip(round_trips).collect();
    nodes.sort_by_key(|(_, round_trip)| round_trip.unwrap_or(Duration::MAX));

    let rtt_ms = nodes
        .iter()
        .filter_map(|(node, rtt)| Some((node.name.clone(), (*rtt)?.as_secs_f64() * 1e3)))
        .collect();
    spawn(
        client
            .post(format!("{manager}/v1/rtt"))
            .json(&ClientReport { rtt_ms })
            .send(),
    );
    Ok(nodes)
}

/// The node list from the first manager that has one.
async fn list_nodes<'a>(
    client: &Client,
    managers: &'a [BaseUrl],
) -> Result<(&'a BaseUrl, Vec<ListedNode>)> {
    let mut failure = anyhow!("give a manager with --manager");
    for manager in managers {
        let listed = async {
            let response = client
                .get(format!("{manager}/v1/nodes"))
                .timeout(MANAGER_TIMEOUT)
                .send()
                .await?;
            let status = response.status();
            let body = response.bytes().await?;
            let list: NodeList = serde_json::from_slice(&body)
                .map_err(|_| anyhow!("{}", ApiError::read(status, &body)))?;
            ensure!(!list.nodes.is_empty(), "no node is ready");
            Ok(list.nodes)
        };
        match listed
            .await
            .with_context(|| format!("cannot get nodes from the manager at {manager}"))
        {
            Ok(nodes) => return Ok((manager, nodes)),
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}

/// The shortest round-trip time of several probes. Each probe sends two requests, because the first
/// also pays for connecting.
async fn round_trip(client: &Client, node: &ListedNode) -> Option<Duration> {
    let ping = async || {
        let started = Instant::now();
        let response = client
            .get(format!("{}{}", node.url, route::PROBE))
            .timeout(PROBE_TIMEOUT)
            .send()
            .await
            .ok()?;
        (response.status() == StatusCode::NO_CONTENT).then(|| started.elapsed())
    };
    let probe = async |_| Some(ping().await?.min(ping().await?));
    join_all((0..PARALLEL_PROBES).map(probe))
        .await
        .into_iter()
        .flatten()
        .min()
}
