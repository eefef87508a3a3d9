//! Opens a node's store as its settings describe it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::time::Instant;

use super::sizes;
use crate::config::NodeSettings;
use crate::eviction::ByWorth;
use crate::http_cache::Slicing;
use crate::store::{DiskTier, Memory, Purges, Store};
use crate::support::spawn;
use crate::telemetry::NodeMetrics;

const TICKS_PER_LIFETIME: u32 = 100;

/// The disks may keep `open_files` files open between them.
pub async fn open(
    settings: &NodeSettings,
    open_files: usize,
    metrics: &NodeMetrics,
) -> Result<Arc<Store>> {
    let NodeSettings {
        memory,
        slice_size,
        policy,
        rp_lifetime,
        ..
    } = *settings;
    let window = sizes::window(settings);
    let mut memory_policy = policy.build(memory, rp_lifetime);
    if sizes::pool_capacity(settings).is_some() {
        memory_policy = Box::new(ByWorth::new(memory_policy, memory));
    }
    let memory = Memory::new(
        memory,
        window,
        Slicing { size: slice_size },
        memory_policy,
        metrics.store.clone(),
    );
    let memory = Arc::new(memory);
    if settings.disk.is_empty() {
        let purges = Purges::in_memory(metrics.purges.clone());
        return Ok(Store::new(memory, Arc::new(purges), None));
    }
    let disks = sizes::disks(settings, open_files);
    metrics
        .disk
        .limit
        .set(sizes::total_disk_size(settings) as i64);
    let policy = window.is_none().then_some(policy);
    let disk = DiskTier::open(
        disks,
        policy,
        memory.clone(),
        metrics.disk.clone(),
        metrics.purges.clone(),
    )
    .await?;
    spawn(disk.clone().maintain());
    Ok(Store::new(memory, disk.purges().clone(), Some(disk)))
}

/// Advances the clock of an eviction policy that expires slices. Never returns.
pub async fn expire_slices(store: Arc<Store>, lifetime: Duration) {
    let started = Instant::now();
    let tick = (lifetime / TICKS_PER_LIFETIME).max(Duration::from_millis(1));
    loop {
        tokio::time::sleep(tick).await;
        store.memory.expire(started.elapsed());
    }
}
