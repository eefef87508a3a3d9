//! `spancast serve`.

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use super::signals::StopSignals;
use crate::config::{Layers, WATCH_INTERVAL, Watch};
use crate::node;
use crate::telemetry::start_log;

pub async fn run(layers: &Layers) -> Result<()> {
    let settings = layers.node()?;
    start_log(settings.log_level);
    let mut signals = StopSignals::catch()?;
    let mut hangups = signal(SignalKind::hangup())?;
    let secrets = settings.security.secrets()?;
    let mut watch = Watch::new(settings.reloaded_files());
    let node = node::start(settings, &secrets)
        .await
        .map_err(|error| layers.locate(error))?;
    loop {
        tokio::select! {
            () = signals.next() => break,
            // Resetting the watch keeps one change from causing a second reload.
            _ = hangups.recv() => watch = Watch::new(watch.paths().to_vec()),
            () = sleep(WATCH_INTERVAL), if !watch.paths().is_empty() => {
                if !watch.has_changed() {
                    continue;
                }
            }
        }
        if let Some(files) = node.reload(layers).await
            && files != watch.paths()
        {
            watch = Watch::new(files);
        }
    }
    tokio::select! {
        () = node.drain() => {}
        () = signals.next() => tracing::warn!("stopping at once, on a second signal"),
    }
    Ok(())
}
