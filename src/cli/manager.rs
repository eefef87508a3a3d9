//! `spancast manager`.

use anyhow::Result;

use super::signals::StopSignals;
use crate::config::ManagerSettings;
use crate::manager;
use crate::telemetry::start_log;

pub async fn run(settings: ManagerSettings) -> Result<()> {
    start_log(settings.log_level);
    let (secrets, mut signals) = (settings.security.secrets()?, StopSignals::catch()?);
    let manager = manager::start(settings, &secrets).await?;
    signals.next().await;
    manager.stop().await;
    Ok(())
}
