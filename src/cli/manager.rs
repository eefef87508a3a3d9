//! `spancast manager`.

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use super::signals::StopSignals;
use crate::config::Layers;
use crate::manager;
use crate::telemetry::start_log;

pub async fn run(layers: &Layers) -> Result<()> {
    let settings = layers.manager()?;
    start_log(settings.log_level);
    let (secrets, mut signals) = (settings.security.secrets()?, StopSignals::catch()?);
    // Its certificate follows the files by itself; a hangup meant for that must not end the process.
    drop(signal(SignalKind::hangup())?);
    let manager = manager::start(settings, &secrets, None)
        .await
        .map_err(|error| layers.locate(error))?;
    signals.next().await;
    manager.stop().await;
    Ok(())
}
