//! Sheds work before the process is killed for want of memory. Eviction keeps to `--memory`, but cannot
//! take the slices that transfers are holding.

use std::fs;

use http::header::RETRY_AFTER;
use http::{HeaderValue, StatusCode};

use super::Node;
use super::respond::ProxyResponse;
use crate::config::NodeSettings;

const LEAST_HEADROOM: u64 = 32 << 20;

/// The least of the machine's memory and the limits of this process's control group and those above it.
fn memory_available() -> Option<u64> {
    let read = |path: &str| fs::read_to_string(path).unwrap_or_default();
    let machine = || {
        Some(
            read("/proc/meminfo")
                .strip_prefix("MemTotal:")?
                .split_whitespace()
                .next()?
                .to_owned(),
        )
    };
    let groups = read("/proc/self/cgroup");
    let own = std::path::Path::new(
        groups
            .lines()
            .find_map(|line| line.strip_prefix("0::"))
            .unwrap_or("/"),
    );
    let files = own
        .ancestors()
        .map(|group| format!("/sys/fs/cgroup{}/memory.max", group.display()));
    let files = files.chain(["/sys/fs/cgroup/memory/memory.limit_in_bytes".to_owned()]);
    let limits = files.filter_map(|file| read(&file).trim().parse().ok());
    limits
        .chain(machine().and_then(|kib| kib.parse::<u64>().ok()?.checked_mul(1024)))
        .min()
}

pub fn max_memory(settings: &NodeSettings) -> u64 {
    let headroom = || {
        (memory_available()
            .unwrap_or(u64::MAX)
            .saturating_sub(settings.memory)
            / 2)
        .max(LEAST_HEADROOM)
    };
    settings
        .limits
        .max_memory
        .unwrap_or_else(|| settings.memory + headroom())
}

impl Node {
    /// The refusal of a request that may need more memory, if there is none to give.
    pub(super) fn shed(&self) -> Option<ProxyResponse> {
        self.fetcher
            .store
            .memory
            .is_held_past(self.max_memory)
            .then_some(())?;
        self.metrics.requests_shed.inc();
        let mut answer = ProxyResponse::rejection(
            StatusCode::SERVICE_UNAVAILABLE,
            "slow transfers hold all of --max-memory",
        );
        answer
            .headers
            .insert(RETRY_AFTER, HeaderValue::from_static("1"));
        Some(*answer)
    }
}
