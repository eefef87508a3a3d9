//! Replaces a running node's routes and certificates. Connections and the cache are not touched.

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::setup::{Setup, tls_address};
use super::{Node, Running};
use crate::config::Layers;

impl Running {
    /// Keeps the old settings if the new are not sound. Gives the files that the new ones name, if
    /// they could be read that far.
    pub async fn reload(&self, layers: &Layers) -> Option<Vec<PathBuf>> {
        let (node, layers) = (self.node.clone(), layers.clone());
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
            Setup::new(&settings, &self.origins).map_err(|error| layers.locate(error))?;
        ensure!(
            tls_address(&self.settings).is_some() != chains.is_empty(),
            "turning TLS on or off needs a restart"
        );
        for (key, _) in settings
            .fixed
            .iter()
            .filter(|&(key, value)| self.settings.fixed.get(key) != Some(value))
        {
            tracing::warn!("the new {key} takes effect only after a restart");
        }
        routes.all().for_each(|route| route.origin.start_checks());
        self.certificates.replace(chains);
        self.routes.store(routes.into());
        Ok(())
    }
}
