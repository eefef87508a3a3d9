//! Whether an origin server is up, as requests and health checks find it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderValue, Method, StatusCode};
use parking_lot::Mutex;

use super::Origin;
use super::bodies::Upload;
use super::server::{Connection, Server};
use crate::config::{BaseUrl, OriginSettings};
use crate::overlay::{OriginDelay, Rate};

const FAILED_CHECKS_TO_GO_DOWN: u32 = 2;

/// The routes that reach one server in the same way share this, and it outlasts a reload.
pub(super) struct Health {
    check: Check,
    is_down: AtomicBool,
    failed_checks: AtomicU32,
    next_check: Mutex<Instant>,
    pub delay: Mutex<OriginDelay>,
    pub rate: Mutex<Rate>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Check {
    url: String,
    host: Option<HeaderValue>,
    path: Option<String>,
    interval: Duration,
}

#[derive(Default)]
pub struct HealthRegistry(Mutex<BTreeMap<Check, Weak<Health>>>);

impl HealthRegistry {
    pub(super) fn of(&self, base: &BaseUrl, settings: &OriginSettings) -> Arc<Health> {
        let (host, path) = (settings.origin_host.clone(), settings.health_path.clone());
        let check = Check {
            url: base.root().to_owned(),
            host,
            path,
            interval: settings.health_interval,
        };
        let mut known = self.0.lock();
        known.retain(|_, health| health.strong_count() > 0);
        known
            .get(&check)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                let (is_down, failed_checks, delay, rate) = Default::default();
                let health = Arc::new(Health {
                    check,
                    is_down,
                    failed_checks,
                    next_check: Instant::now().into(),
                    delay,
                    rate,
                });
                known.insert(health.check.clone(), Arc::downgrade(&health));
                health
            })
    }
}

impl Health {
    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    /// Tells whether it was up.
    pub fn go_down(&self) -> bool {
        !self.is_down.swap(true, Relaxed)
    }

    fn go_up(&self) {
        if self.is_down() && self.is_down.swap(false, Relaxed) {
            tracing::info!("the origin {} is up again", self.check.url);
        }
    }

    /// Where there is a health check, only that says when a server is well again.
    pub fn note_response(&self) {
        if self.check.path.is_none() {
            self.go_up();
        }
    }

    fn note_check(&self, outcome: Result<(), impl Display>) {
        let Err(cause) = outcome else {
            self.failed_checks.store(0, Relaxed);
            return self.go_up();
        };
        if self.failed_checks.fetch_add(1, Relaxed) >= FAILED_CHECKS_TO_GO_DOWN - 1
            && self.go_down()
        {
            tracing::warn!(
                "the origin {} fails its health check: {cause}",
                self.check.url
            );
        }
    }

    fn claim_check(&self) -> bool {
        let (mut next, now) = (self.next_check.lock(), Instant::now());
        let is_due = *next <= now;
        if is_due {
            *next = now + self.check.interval;
        }
        is_due
    }
}

impl Origin {
    /// Each server's URL, and whether it is up.
    pub fn states(&self) -> impl Iterator<Item = (&str, bool)> {
        self.servers
            .iter()
            .map(|server| (server.base.root(), !server.health.is_down()))
    }

    /// Checks the servers for as long as the route is in use. Without a health path, only one that is
    /// down and has a stand-in is checked, since no request would find out that it is back.
    pub fn start_checks(self: &Arc<Self>) {
        let needs_checks =
            |server: &Server| server.health.check.path.is_some() || self.servers.len() > 1;
        for position in
            (0..self.servers.len()).filter(|&position| needs_checks(&self.servers[position]))
        {
            let (origin, interval) = (
                Arc::downgrade(self),
                self.servers[position].health.check.interval,
            );
            tokio::spawn(async move {
                while let Some(origin) = origin.upgrade() {
                    let health = &origin.servers[position].health;
                    if (health.check.path.is_some() || health.is_down()) && health.claim_check() {
                        health.note_check(origin.check(&origin.servers[position]).await);
                    }
                    drop(origin);
                    tokio::time::sleep(interval).await;
                }
            });
        }
    }

    async fn check(&self, server: &Server) -> Result<(), String> {
        let Check { path, interval, .. } = &server.health.check;
        let (method, target) = match path {
            Some(path) => (Method::GET, path.clone()),
            None => (Method::HEAD, format!("{}/", server.base.path())),
        };
        let mut headers = HeaderMap::new();
        self.add_own_headers(&mut headers);
        let request = self
            .request(server, method, &target, headers, Upload::default())
            .ok_or("its path is not valid")?;
        let timeout = self.shared.limits.connect_timeout.max(*interval);
        let status = server
            .send(request, Connection::New, timeout)
            .await
            .map_err(|cause| cause.to_string())?
            .status();
        let is_well = match path {
            Some(_) => status.is_success() || status.is_redirection(),
            None => !status.is_server_error() || status == StatusCode::NOT_IMPLEMENTED,
        };
        if is_well {
            Ok(())
        } else {
            Err(format!("it answered {status}"))
        }
    }
}
