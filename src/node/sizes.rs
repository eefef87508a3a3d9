//! The room in a node's memory and disk, as its settings give it, and whether those settings agree.

use anyhow::{Result, ensure};
use bytesize::ByteSize;

use crate::config::{NodeSettings, PlacementSettings};
use crate::overlay::placement::PlacementMode;
use crate::store::{MAX_SLICE_ON_DISK, MIN_DISK_SIZE, placed_capacity};

const DEFAULT_DISK_SIZE: u64 = 10 << 30;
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
        settings.limits.max_memory.is_none_or(|most| most > memory),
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
    let (
        NodeSettings {
            memory, slice_size, ..
        },
        PlacementSettings { keep_size, .. },
    ) = (settings, settings.placement);
    ensure!(
        !settings.cluster.manager.is_empty(),
        "--placement needs --manager; a lone node keeps all that it is asked for"
    );
    ensure!(
        *memory >= 4 * slice_size,
        "with --placement, --memory must hold at least four slices of --slice-size ({})",
        ByteSize(*slice_size)
    );
    ensure!(
        (*slice_size..=memory / 2).contains(&window),
        "--window must be from one slice ({}) to half of --memory",
        ByteSize(*slice_size)
    );
    let room = room_to_keep(settings);
    ensure!(
        keep_size.is_none_or(|size| size <= room),
        "--keep-size is at most {}, which is the room that there is",
        ByteSize(room)
    );
    Ok(())
}

/// The room for slices that only pass through; `None` if all are kept.
pub fn window(settings: &NodeSettings) -> Option<u64> {
    let usual = (settings.memory / WINDOW_SHARE).max(2 * settings.slice_size);
    (settings.placement.kind != PlacementMode::Edge)
        .then(|| settings.placement.window.unwrap_or(usual))
}

fn room_to_keep(settings: &NodeSettings) -> u64 {
    // The disk also holds what has been released, until that is overwritten.
    let on_disk = settings
        .disk
        .as_ref()
        .map_or(0, |_| disk_size(settings) / 4 * 3);
    placed_capacity(window(settings), settings.memory).max(on_disk)
}

/// The most that a placement keeps.
pub fn keep_size(settings: &NodeSettings) -> u64 {
    settings
        .placement
        .keep_size
        .unwrap_or_else(|| room_to_keep(settings))
}

pub fn disk_size(settings: &NodeSettings) -> u64 {
    settings.disk_size.unwrap_or(DEFAULT_DISK_SIZE)
}
