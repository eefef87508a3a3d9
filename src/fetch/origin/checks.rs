//! Active health checks of a route's servers.

use std::sync::{Arc, Weak};

use anyhow::ensure;
use http::{HeaderMap, Method, StatusCode};

use super::client::Connection;
use super::route::Origin;
use super::server::Server;
use super::upload::Upload;
use crate::support::spawn;

impl Origin {
    /// Checks the servers for as long as the route is in use. Without a health path, only a server that
    /// is down and has a failover is checked, since no request would find out that it is back.
    pub fn start_checks(self: &Arc<Self>) {
        for (position, server) in self.servers.iter().enumerate() {
            if server.health.check.path.is_some() || self.servers.len() > 1 {
                spawn(keep_checking(Arc::downgrade(self), position));
            }
        }
    }

    async fn check(&self, server: &Server) -> anyhow::Result<()> {
        let check = &server.health.check;
        let (method, target) = match &check.path {
            Some(path) => (Method::GET, path.clone()),
            None => (Method::HEAD, format!("{}/", server.base.path())),
        };
        let mut headers = HeaderMap::new();
        self.add_own_headers(&mut headers);
        let request = self.build_request(server, method, &target, headers, Upload::default())?;
        let timeout = self.timeouts.connect_timeout.max(check.interval);
        let status = server
            .client
            .send(request, Connection::New, timeout)
            .await?
            .status();
        let is_healthy = match check.path {
            Some(_) => status.is_success() || status.is_redirection(),
            None => !status.is_server_error() || status == StatusCode::NOT_IMPLEMENTED,
        };
        ensure!(is_healthy, "it answered {status}");
        Ok(())
    }
}

async fn keep_checking(origin: Weak<Origin>, position: usize) {
    while let Some(origin) = origin.upgrade() {
        let server = &origin.servers[position];
        let health = &server.health;
        if (health.check.path.is_some() || health.is_down()) && health.claim_check() {
            health.note_check(origin.check(server).await);
        }
        let interval = health.check.interval;
        drop(origin);
        tokio::time::sleep(interval).await;
    }
}
