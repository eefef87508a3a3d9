//! Derives a node's memory and disk capacities from its settings, and checks that those settings
//! are consistent.

use anyhow::{Result, ensure};
use bytesize::ByteSize;

use crate::config::{NodeSettings, PlacementSettings};
use crate::overlay::placement::PlacementMode;
use crate::store::{MAX_SLICE_ON_DISK, MIN_DISK_SIZE, placed_capacity};

const DEFAULT_DISK_SIZE: u64 = 10 << 30;
/// The default `--window` is `--memory` divided by this.
const WINDOW_SHARE: u64 = 8;

pub fn check(settings: &NodeSettings) -> Result<()> {
    let NodeSettings {
        memory,
        slice_size,
        disk_size,
        ..
    } = *settings;
    ensure!(
        memory >= 2 * slice_size,
        "--memory must hold at least two slices of --slice-size ({})",
        ByteSize(slice_size)
    );
    ensure!(
        settings.limits.max_memory.is_none_or(|max| max > memory),
        "--max-memory must be more than --memory ({})",
        ByteSize(memory)
    );
    check_placement(settings)?;
    if settings.disk.is_none() {
        ensure!(
            disk_size.is_none(),
            "--disk-size needs --disk, the folder to use"
        );
        return Ok(());
    }
    ensure!(
        disk_size.is_none_or(|size| size >= MIN_DISK_SIZE),
        "--disk-size must be at least {}",
        ByteSize(MIN_DISK_SIZE)
    );
    ensure!(
        slice_size <= MAX_SLICE_ON_DISK,
        "with --disk, --slice-size is at most {}",
        ByteSize(MAX_SLICE_ON_DISK)
    );
    Ok(())
}

fn check_placement(settings: &NodeSettings) -> Result<()> {
    let Some(window) = window(settings) else {
        return Ok(());
    };
    let NodeSettings {
        memory, slice_size, ..
    } = *settings;
    let PlacementSettings { keep_size, .. } = settings.placement;
    ensure!(
        !settings.cluster.manager.is_empty(),
        "--placement needs --manager; a standalone node caches everything that is requested"
    );
    ensure!(
        memory >= 4 * slice_size,
        "with --placement, --memory must hold at least four slices of --slice-size ({})",
        ByteSize(slice_size)
    );
    ensure!(
        (slice_size..=memory / 2).contains(&window),
        "--window must be from one slice ({}) to half of --memory",
        ByteSize(slice_size)
    );
    let capacity = max_keep_size(settings);
    ensure!(
        keep_size.is_none_or(|size| size <= capacity),
        "--keep-size is at most {}, the capacity for placed blocks",
        ByteSize(capacity)
    );
    Ok(())
}

/// The memory for transient slices, or `None` under edge placement, which caches every slice.
pub fn window(settings: &NodeSettings) -> Option<u64> {
    if settings.placement.kind == PlacementMode::Edge {
        return None;
    }
    let default = (settings.memory / WINDOW_SHARE).max(2 * settings.slice_size);
    Some(settings.placement.window.unwrap_or(default))
}

/// The capacity for placed blocks, in memory or on disk, whichever is larger.
fn max_keep_size(settings: &NodeSettings) -> u64 {
    // A quarter of the disk is left for released blocks, which stay until they are overwritten.
    let on_disk = if settings.disk.is_some() {
        disk_size(settings) / 4 * 3
    } else {
        0
    };
    placed_capacity(window(settings), settings.memory).max(on_disk)
}

/// The most bytes that placement may store on this node.
pub fn keep_size(settings: &NodeSettings) -> u64 {
    settings
        .placement
        .keep_size
        .unwrap_or_else(|| max_keep_size(settings))
}

pub fn disk_size(settings: &NodeSettings) -> u64 {
    settings.disk_size.unwrap_or(DEFAULT_DISK_SIZE)
}
