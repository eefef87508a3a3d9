//! The hosts to which a route follows redirects, and the connections to them.

use std::sync::Arc;

use anyhow::Result;
use url::{Position, Url};

use super::client::{Client, ConnectSettings};
use crate::config::{OriginSettings, OriginTimeouts, RedirectHost};
use crate::support::LruMap;
use crate::wire::tls;

/// The most hosts to which connections are kept.
const MAX_HOSTS: u64 = 64;

/// A route's `follow_redirects`.
pub(super) struct RedirectHosts {
    hosts: Vec<RedirectHost>,
    connect: ConnectSettings,
    /// By scheme, host and port.
    clients: LruMap<str, Arc<Client>>,
}

impl RedirectHosts {
    pub fn of(settings: &OriginSettings, timeouts: OriginTimeouts) -> Result<Option<Self>> {
        if settings.follow_redirects.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self {
            hosts: settings.follow_redirects.clone(),
            connect: ConnectSettings {
                tls: tls::public_client_config(settings.origin_ca.as_deref())?,
                server_name: None,
                timeout: timeouts.connect_timeout,
                dns_interval: settings.dns_interval,
            },
            clients: LruMap::new(MAX_HOSTS, None),
        }))
    }

    /// `None` if the URL's host is not listed.
    pub fn client_for(&self, url: &Url) -> Option<Arc<Client>> {
        if !self.hosts.iter().any(|host| host.allows(url)) {
            return None;
        }
        let root = &url[..Position::BeforePath];
        if let Some(client) = self.clients.get(root) {
            return Some(client);
        }
        let client = Arc::new(Client::new(url.host_str()?, self.connect.clone()));
        self.clients.insert(root, client.clone());
        Some(client)
    }
}
