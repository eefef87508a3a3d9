//! Derives a node's memory and disk capacities from its settings, and checks that those settings
//! are consistent.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use bytesize::ByteSize;

use super::max_memory::max_memory;
use crate::config::{NodeSettings, PlacementSettings};
use crate::overlay::placement::{PlacementMode, WINDOW_DIVISOR};
use crate::store::{DiskSettings, MAX_SLICE_ON_DISK, MIN_DISK_SIZE, placed_capacity};

const DEFAULT_DISK_SIZE: u64 = 10 << 30;
const MAX_DISK_SIZE: u64 = 1 << 50;
const MAX_DISKS: usize = 64;
/// The least and the most bytes that may wait to be written, on all disks together.
const WRITE_QUEUES: (u64, u64) = (32 << 20, 256 << 20);

pub fn check(settings: &NodeSettings) -> Result<()> {
    let NodeSettings {
        memory, slice_size, ..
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
    check_disks(settings)
}

fn check_disks(settings: &NodeSettings) -> Result<()> {
    let NodeSettings {
        disk,
        disk_size,
        slice_size,
        ..
    } = settings;
    if disk.is_empty() {
        ensure!(
            disk_size.is_empty(),
            "--disk-size needs --disk, the folder to use"
        );
        return Ok(());
    }
    ensure!(
        disk.len() <= MAX_DISKS,
        "--disk names at most {MAX_DISKS} folders"
    );
    ensure!(
        disk_size.len() <= 1 || disk_size.len() == disk.len(),
        "--disk-size must be one size for every disk, or one for each: there are {} sizes for {} disks",
        disk_size.len(),
        disk.len()
    );
    ensure!(
        disk_size
            .iter()
            .all(|size| (MIN_DISK_SIZE..=MAX_DISK_SIZE).contains(size)),
        "--disk-size must be at least {} and at most {}",
        ByteSize(MIN_DISK_SIZE),
        ByteSize(MAX_DISK_SIZE)
    );
    let disk = disk
        .iter()
        .map(std::path::absolute)
        .collect::<Result<Vec<_>, _>>()?;
    for (position, path) in disk.iter().enumerate() {
        let overlaps = |other: &PathBuf| path.starts_with(other) || other.starts_with(path);
        ensure!(
            !disk[..position].iter().any(overlaps),
            "--disk names {} twice, or a folder within another",
            path.display()
        );
    }
    ensure!(
        *slice_size <= MAX_SLICE_ON_DISK,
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

/// The memory for transient slices, or `None` under `pool` and `edge`, where the policy orders every slice.
pub fn window(settings: &NodeSettings) -> Option<u64> {
    if !settings.placement.kind.places_blocks() {
        return None;
    }
    let default = (settings.memory / WINDOW_DIVISOR).max(2 * settings.slice_size);
    Some(settings.placement.window.unwrap_or(default))
}

/// The capacity for placed blocks, in memory or on disk, whichever is larger.
fn max_keep_size(settings: &NodeSettings) -> u64 {
    // A quarter of the disk is left for released blocks, which stay until they are evicted.
    let on_disk = total_disk_size(settings) / 4 * 3;
    placed_capacity(window(settings), settings.memory).max(on_disk)
}

/// The most bytes that placement may store on this node.
pub fn keep_size(settings: &NodeSettings) -> u64 {
    settings
        .placement
        .keep_size
        .unwrap_or_else(|| max_keep_size(settings))
}

/// The size by which a node ranks as a home; `None` unless it is in a cluster, under `pool`.
pub fn pool_capacity(settings: &NodeSettings) -> Option<u64> {
    let is_in_pool =
        settings.placement.kind == PlacementMode::Pool && !settings.cluster.manager.is_empty();
    is_in_pool.then(|| settings.memory.max(total_disk_size(settings)))
}

pub fn disk_size(settings: &NodeSettings, position: usize) -> u64 {
    let sizes = &settings.disk_size;
    *sizes
        .get(position)
        .or(sizes.first())
        .unwrap_or(&DEFAULT_DISK_SIZE)
}

pub fn total_disk_size(settings: &NodeSettings) -> u64 {
    (0..settings.disk.len())
        .map(|position| disk_size(settings, position))
        .sum()
}

/// Each disk's settings. Memory and `open_files` are shared out by size.
pub fn disks(settings: &NodeSettings, open_files: usize) -> Vec<DiskSettings> {
    let for_transfers = max_memory(settings) - settings.memory;
    let all_queued = (settings.memory / 4)
        .clamp(WRITE_QUEUES.0, WRITE_QUEUES.1)
        .min(for_transfers);
    let disk = |(position, path): (usize, &PathBuf)| {
        let size = disk_size(settings, position);
        let share = |whole: u64| {
            (u128::from(whole) * u128::from(size) / u128::from(total_disk_size(settings))) as u64
        };
        DiskSettings {
            path: path.clone(),
            size,
            memory: share(settings.memory),
            max_open_files: share(open_files as u64).max(1) as usize,
            max_queued: (all_queued / settings.disk.len() as u64).max(2 * settings.slice_size)
                as usize,
        }
    };
    settings.disk.iter().enumerate().map(disk).collect()
}
