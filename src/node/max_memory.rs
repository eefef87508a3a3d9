//! The default of `--max-memory`, from the memory that the machine or the container has.

use std::fs;
use std::path::Path;

use crate::config::NodeSettings;

const MIN_HEADROOM: u64 = 32 << 20;

/// The smallest of the machine's memory and the limits of this process's cgroup and its ancestors.
pub fn memory_available() -> Option<u64> {
    let cgroups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own_cgroup = cgroups
        .lines()
        .find_map(|line| line.strip_prefix("0::"))
        .unwrap_or("/");
    let v2_files = Path::new(own_cgroup)
        .ancestors()
        .map(|cgroup| format!("/sys/fs/cgroup{}/memory.max", cgroup.display()));
    let v1_file = "/sys/fs/cgroup/memory/memory.limit_in_bytes".to_owned();
    v2_files
        .chain([v1_file])
        .filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok())
        .chain(machine_memory())
        .min()
}

fn machine_memory() -> Option<u64> {
    let meminfo = fs::read_to_string("/proc/meminfo").ok()?;
    let kib = meminfo
        .strip_prefix("MemTotal:")?
        .split_whitespace()
        .next()?;
    kib.parse::<u64>().ok()?.checked_mul(1024)
}

/// The value of `--max-memory`. Its default is `--memory` plus half of the other available memory.
pub fn max_memory(settings: &NodeSettings) -> u64 {
    if let Some(max_memory) = settings.limits.max_memory {
        return max_memory;
    }
    let available = memory_available().unwrap_or(u64::MAX);
    let headroom = available.saturating_sub(settings.memory) / 2;
    settings.memory + headroom.max(MIN_HEADROOM)
}
