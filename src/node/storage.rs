//! Opens a node's store as its settings describe it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;

use crate::config::NodeSettings;
use crate::store::{Disk, Folder, MAX_SLICE_ON_DISK, MIN_DISK_SIZE, Memory, Purges, Slicing, Store};
use crate::telemetry::NodeMetrics;

/// The version of all that a disk folder holds: slices, heads, the key list and the purge log.
const DISK_FORMAT: u32 = 1;
const DEFAULT_DISK_SIZE: u64 = 10 << 30;
const TICKS_A_LIFETIME: u32 = 100;

pub fn check(settings: &NodeSettings) -> Result<()> {
    let NodeSettings { memory, slice_size, disk_size, .. } = *settings;
    ensure!(
        memory >= 2 * slice_size,
        "--memory must hold at least two slices of --slice-size ({})",
        ByteSize(slice_size)
    );
    if settings.disk.is_none() {
        ensure!(disk_size.is_none(), "--disk-size needs --disk, the folder to use");
        return Ok(());
    }
    ensure!(
        disk_size.is_none_or(|size| size >= MIN_DISK_SIZE),
        "--disk-size must be at least {}",
        ByteSize(MIN_DISK_SIZE)
    );
    ensure!(slice_size <= MAX_SLICE_ON_DISK, "with --disk, --slice-size is at most {}", ByteSize(MAX_SLICE_ON_DISK));
    Ok(())
}

pub async fn open(settings: &NodeSettings, metrics: &NodeMetrics) -> Result<(Arc<Store>, Option<Folder>)> {
    let NodeSettings { memory, slice_size, policy, rp_lifetime, .. } = *settings;
    let policy = policy.build(memory, rp_lifetime);
    let memory = Memory::new(memory, Slicing { size: slice_size }, policy, metrics.store.clone());
    let Some(path) = &settings.disk else {
        return Ok((Store::new(memory, Arc::new(Purges::in_memory(metrics.purges.clone())), None), None));
    };
    let size = settings.disk_size.unwrap_or(DEFAULT_DISK_SIZE);
    metrics.disk.limit.set(size as i64);
    let folder = Folder::open(path, "cache", DISK_FORMAT)?;
    let context = || format!("cannot use {} as the cache folder", path.display());
    let purges = Purges::open(folder.file("purges"), metrics.purges.clone()).with_context(context)?;
    let disk = Disk::open(&folder, size, &memory, &purges, metrics.disk.clone()).await.with_context(context)?;
    Ok((Store::new(memory, Arc::new(purges), Some(disk)), Some(folder)))
}

/// Keeps the time for a policy that expires slices. Runs for ever.
pub async fn keep_time(store: Arc<Store>, lifetime: Duration) {
    let (started, tick) = (Instant::now(), (lifetime / TICKS_A_LIFETIME).max(Duration::from_millis(1)));
    loop {
        tokio::time::sleep(tick).await;
        store.memory.expire(started.elapsed());
    }
}
