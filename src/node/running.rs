//! The handle to a started node, and its graceful shutdown.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::server::Worker;
use super::state::Node;
use crate::wire::Phase;

const DRAIN_POLL: Duration = Duration::from_millis(20);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(3);

/// A node that is serving. Its control tasks run on the runtime that started it.
pub struct Running {
    pub address: SocketAddr,
    pub admin_address: SocketAddr,
    pub(super) node: Arc<Node>,
    pub(super) workers: Vec<Worker>,
    pub(super) accept_loops: Vec<JoinHandle<()>>,
}

impl Running {
    /// Shuts down gracefully: fails the readiness check, stops accepting after `--drain-delay`, and
    /// gives transfers `--drain-timeout` to finish.
    pub async fn drain(self) {
        let Self {
            node,
            workers,
            accept_loops,
            ..
        } = self;
        tracing::info!("draining");
        node.is_draining.store(true, Relaxed);
        if let Some(membership) = &node.membership {
            membership.set_phase(Phase::Draining);
        }
        sleep(node.settings.limits.drain_delay).await;
        for accept_loop in &accept_loops {
            accept_loop.abort();
        }
        node.shutdown.send_replace(true);
        let unfinished = || {
            workers
                .iter()
                .map(|worker| worker.busy.load(Relaxed))
                .sum::<usize>()
        };
        let finished = async {
            while unfinished() > 0 {
                sleep(DRAIN_POLL).await;
            }
        };
        if timeout(node.settings.limits.drain_timeout, finished)
            .await
            .is_err()
        {
            tracing::warn!(
                "aborting {} transfers that outlasted --drain-timeout",
                unfinished()
            );
        }
        if let Some(membership) = &node.membership {
            membership.leave(&*node).await;
        }
        if let Some(log) = &node.access_log {
            let _ = timeout(FLUSH_TIMEOUT, log.flush()).await;
        }
        if let Some(disk) = &node.fetcher.store.disk {
            disk.close().await;
        }
    }
}
