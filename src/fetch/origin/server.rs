//! One of a route's origin servers.

use std::sync::Arc;

use anyhow::{Context, Result};
use http::Uri;
use rustls::pki_types::ServerName;

use super::client::{Client, ConnectSettings};
use super::health::Health;
use super::shared::Origins;
use crate::config::{BaseUrl, OriginSettings, OriginTimeouts};
use crate::wire::tls;

/// One URL of a route's `origin` list.
pub(super) struct Server {
    pub base: BaseUrl,
    pub health: Arc<Health>,
    pub client: Client,
}

impl Server {
    pub fn new(
        base: &BaseUrl,
        settings: &OriginSettings,
        timeouts: OriginTimeouts,
        shared: &Origins,
    ) -> Result<Self> {
        let server_name = settings
            .origin_server_name
            .clone()
            .map(ServerName::try_from);
        let connect = ConnectSettings {
            tls: tls::client_config(settings.origin_ca.as_deref())?,
            server_name: server_name
                .transpose()
                .context("origin_server_name is not a host name")?,
            timeout: timeouts.connect_timeout,
            dns_interval: settings.dns_interval,
        };
        let uri: Uri = base.as_str().parse()?;
        Ok(Self {
            base: base.clone(),
            health: shared.health.of(base, settings),
            client: Client::new(uri.host().unwrap_or_default(), connect),
        })
    }
}
