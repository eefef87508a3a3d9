//! `spancast serve`.

use anyhow::Result;

use super::signals::StopSignals;
use crate::config::NodeSettings;
use crate::node;
use crate::telemetry::start_log;

pub async fn run(settings: NodeSettings) -> Result<()> {
    start_log(settings.log_level);
    let (secrets, mut signals) = (settings.security.secrets()?, StopSignals::catch()?);
    let node = node::start(settings, &secrets).await?;
    signals.next().await;
    tokio::select! {
        () = node.drain() => {}
        () = signals.next() => tracing::warn!("stopping at once, on a second signal"),
    }
    Ok(())
}
