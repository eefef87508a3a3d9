//! Opens a node's store as its settings describe it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::time::Instant;

use super::sizes;
use crate::config::NodeSettings;
use crate::http_cache::Slicing;
use crate::store::{DataDir, Disk, Memory, Purges, Store};
use crate::telemetry::NodeMetrics;

/// The format version of everything in the disk cache's directory: slices, heads, the key index and
/// the purge log.
const DISK_FORMAT: u32 = 1;
const TICKS_PER_LIFETIME: u32 = 100;

pub async fn open(
    settings: &NodeSettings,
    metrics: &NodeMetrics,
) -> Result<(Arc<Store>, Option<DataDir>)> {
    let NodeSettings {
        memory,
        slice_size,
        policy,
        rp_lifetime,
        ..
    } = *settings;
    let policy = policy.build(memory, rp_lifetime);
    let window = sizes::window(settings);
    let memory = Memory::new(
        memory,
        window,
        Slicing { size: slice_size },
        policy,
        metrics.store.clone(),
    );
    let Some(path) = &settings.disk else {
        let purges = Purges::in_memory(metrics.purges.clone());
        return Ok((Store::new(memory, Arc::new(purges), None), None));
    };
    let size = sizes::disk_size(settings);
    metrics.disk.limit.set(size as i64);
    let data_dir = DataDir::open(path, "cache", DISK_FORMAT)?;
    let context = || format!("cannot use {} as the cache folder", path.display());
    let purges =
        Purges::open(data_dir.file("purges"), metrics.purges.clone()).with_context(context)?;
    let disk = Disk::open(&data_dir, size, &memory, &purges, metrics.disk.clone())
        .await
        .with_context(context)?;
    let store = Store::new(memory, Arc::new(purges), Some(disk));
    Ok((store, Some(data_dir)))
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
