//! Opens a node's store as its settings describe it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::sizes;
use crate::config::NodeSettings;
use crate::http_cache::Slicing;
use crate::store::{DataDir, Disk, Memory, Purges, Store};
use crate::telemetry::NodeMetrics;

/// The version of all that a disk folder holds: slices, heads, the key list and the purge log.
const DISK_FORMAT: u32 = 1;
const TICKS_A_LIFETIME: u32 = 100;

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
    let (policy, window) = (policy.build(memory, rp_lifetime), sizes::window(settings));
    let memory = Memory::new(
        memory,
        window,
        Slicing { size: slice_size },
        policy,
        metrics.store.clone(),
    );
    let Some(path) = &settings.disk else {
        return Ok((
            Store::new(
                memory,
                Arc::new(Purges::in_memory(metrics.purges.clone())),
                None,
            ),
            None,
        ));
    };
    let size = sizes::disk_size(settings);
    metrics.disk.limit.set(size as i64);
    let folder = DataDir::open(path, "cache", DISK_FORMAT)?;
    let context = || format!("cannot use {} as the cache folder", path.display());
    let purges =
        Purges::open(folder.file("purges"), metrics.purges.clone()).with_context(context)?;
    let disk = Disk::open(&folder, size, &memory, &purges, metrics.disk.clone())
        .await
        .with_context(context)?;
    Ok((
        Store::new(memory, Arc::new(purges), Some(disk)),
        Some(folder),
    ))
}

/// Keeps the time for a policy that expires slices. Runs for ever.
pub async fn keep_time(store: Arc<Store>, lifetime: Duration) {
    let (started, tick) = (
        Instant::now(),
        (lifetime / TICKS_A_LIFETIME).max(Duration::from_millis(1)),
    );
    loop {
        tokio::time::sleep(tick).await;
        store.memory.expire(started.elapsed());
    }
}
