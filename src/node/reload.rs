//! Replaces a running node's routes and certificates. Connections and the cache are not touched.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::check;
use super::running::Running;
use super::setup::Setup;
use super::state::Node;
use crate::config::Layers;

impl Running {
    /// Reloads the settings, and keeps the old ones if the new ones are invalid. Returns the files
    /// that the new settings name, if they could be parsed.
    pub async fn reload(&self, layers: &Layers) -> Option<Vec<PathBuf>> {
        let node = self.node.clone();
        let layers = layers.clone();
        let reloaded = tokio::task::spawn_blocking(move || {
            let mut files = None;
            let outcome = node.reload(&layers, &mut files);
            node.metrics.config_ok.set(outcome.is_ok().into());
            node.metrics.reloads.inc();
            match outcome {
                Ok(()) => tracing::info!("reloaded the routes and certificates"),
                Err(cause) => tracing::error!("keeping the old settings: {cause:#}"),
            }
            files
        });
        reloaded.await.ok()?
    }
}

impl Node {
    fn reload(&self, layers: &Layers, files: &mut Option<Vec<PathBuf>>) -> Result<()> {
        let settings = layers.node()?;
        *files = Some(settings.reloaded_files());
        let Setup { routes, chains } =
            Setup::new(&settings, &self.origins, Some(&self.routes.load()))
                .map_err(|error| layers.locate(error))?;
        ensure!(
            self.settings.tls_address().is_some() != chains.is_empty(),
            "turning TLS on or off needs a restart"
        );
        check::log_warnings(&settings, &chains);
        for (key, value) in &settings.needs_restart {
            if self.settings.needs_restart.get(key) != Some(value) {
                tracing::warn!("the new {key} takes effect only after a restart");
            }
        }
        for route in routes.all() {
            route.origin.start_checks();
        }
        self.certificates.replace(chains);
        self.routes.store(routes.into());
        Ok(())
    }
}
