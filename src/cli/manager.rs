//! `spancast manager`.

use anyhow::Result;
use tokio::signal::unix::SignalKind;

use super::signals::{StopSignals, ignore};
use crate::config::Layers;
use crate::manager;
use crate::telemetry::start_log;

pub async fn run(layers: &Layers) -> Result<()> {
    let settings = layers.manager()?;
    start_log(settings.log_level);
    let secrets = settings.security.secrets()?;
    let mut signals = StopSignals::catch()?;
    // A manager reloads its certificate when the files change. A SIGHUP that is sent for that
    // purpose must not end the process.
    ignore(SignalKind::hangup())?;
    let manager = manager::start(settings, &secrets, None)
        .await
        .map_err(|error| layers.locate(error))?;
    signals.next().await;
    manager.stop().await;
    Ok(())
}
