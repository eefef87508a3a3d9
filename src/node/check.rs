//! What `spancast check` says of a node's settings: how they were understood, and what is doubtful.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use humantime::format_duration;
use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, access};

use super::max_memory::memory_available;
use super::{setup, sizes};
use crate::config::{NodeSettings, RouteTable, Secrets};
use crate::store::MIN_DISK_SIZE;
use crate::wire::tls::{Chains, expiry_of};

/// A certificate that expires sooner than this gets a warning.
const EXPIRY_NOTICE: Duration = Duration::from_secs(7 * 24 * 3600);

/// Validates the settings as start-up would, without binding or writing anything. Returns the lines
/// to print.
pub fn check(settings: &NodeSettings, secrets: &Secrets) -> Result<Vec<String>> {
    let (_, _, setup) = setup::prepare(settings, secrets, 0)?;
    let mut lines = Vec::new();
    for (route, table) in setup.routes.all().zip(settings.routes()) {
        lines.push(format!("  {}", route.description));
        let values = values_of(&table, !route.bypasses);
        if !values.is_empty() {
            lines.push(format!("      {}", values.join(", ")));
        }
    }
    let mut addresses = format!(
        "listen {}, admin_listen {}",
        settings.listen, settings.admin_listen
    );
    if let Some(address) = settings.tls_address() {
        addresses += &format!(", tls_listen {address}");
    }
    if !settings.cluster.manager.is_empty() {
        addresses += &format!(", peer_listen {}", settings.cluster.peer_listen);
    }
    lines.push(addresses);
    lines.push(format!(
        "memory {}, slice_size {}",
        ByteSize(settings.memory),
        ByteSize(settings.slice_size)
    ));
    let mut warnings = warnings(settings, &setup.chains);
    for (position, disk) in settings.disk.iter().enumerate() {
        lines.push(format!(
            "disk {}, {}",
            disk.display(),
            ByteSize(sizes::disk_size(settings, position))
        ));
        let trouble = trouble_with(disk)
            .with_context(|| format!("--disk {} cannot be used", disk.display()))?;
        warnings.extend(
            trouble.map(|trouble| format!("disk {} cannot be used: {trouble}", disk.display())),
        );
    }
    lines.extend(warnings.iter().map(|warning| format!("warning: {warning}")));
    Ok(lines)
}

/// The lifetimes and sizes that a route has been given.
fn values_of(table: &RouteTable, is_cached: bool) -> Vec<String> {
    let caching = &table.settings.caching;
    let access = &table.settings.access;
    let mut values = Vec::new();
    if is_cached {
        let lifetimes = [
            ("default_ttl", caching.default_ttl),
            ("force_ttl", caching.force_ttl),
            ("playlist_ttl", caching.playlist_ttl),
            ("error_ttl", caching.error_ttl),
            ("stale_while_revalidate", caching.stale_while_revalidate),
            ("stale_if_error", caching.stale_if_error),
        ];
        for (key, lifetime) in lifetimes {
            values.extend(lifetime.map(|lifetime| format!("{key} {}", format_duration(lifetime))));
        }
        for &(status, lifetime) in &caching.status_ttl {
            values.push(format!("status_ttl {status} {}", format_duration(lifetime)));
        }
    }
    values.extend(
        access
            .max_body
            .filter(|&max| max > 0)
            .map(|max| format!("max_body {}", ByteSize(max))),
    );
    if let Some(rate) = access.rate_limit {
        let burst = access.rate_burst.unwrap_or(rate.count);
        values.push(format!(
            "rate_limit {} in {}, rate_burst {burst}",
            rate.count,
            format_duration(rate.period)
        ));
    }
    values.extend(
        access
            .connection_limit
            .map(|limit| format!("connection_limit {limit}")),
    );
    if let Some(rate) = access.bandwidth_limit.filter(|&rate| rate > 0) {
        values.push(format!(
            "bandwidth_limit {}/s after {}",
            ByteSize(rate),
            ByteSize(access.bandwidth_after)
        ));
    }
    values
}

/// An error if the path can never be a folder. Otherwise, what keeps this user from a cache there now.
fn trouble_with(disk: &Path) -> Result<Option<String>> {
    let disk = std::path::absolute(disk)?;
    let existing = disk.ancestors().find(|path| path.exists()).unwrap_or(&disk);
    ensure!(existing.is_dir(), "{} is not a folder", existing.display());
    if let Err(cause) = access(existing, AccessFlags::W_OK) {
        return Ok(Some(format!(
            "this user cannot write to {}: {}",
            existing.display(),
            cause.desc()
        )));
    }
    let is_new = fs::read_dir(&disk).map_or(true, |mut files| files.next().is_none());
    let volume = statvfs(existing)?;
    let free = u128::from(volume.blocks_available()) * u128::from(volume.fragment_size());
    let is_full = is_new && free < MIN_DISK_SIZE.into();
    Ok(is_full.then(|| format!("its volume has less than {} free", ByteSize(MIN_DISK_SIZE))))
}

fn warnings(settings: &NodeSettings, chains: &Chains) -> Vec<String> {
    let mut warnings = settings.warnings();
    if let Some(available) = memory_available().filter(|&available| settings.memory > available) {
        warnings.push(format!(
            "memory is {}, and this machine or container has {}; lower it, and put the rest in disk",
            ByteSize(settings.memory),
            ByteSize(available)
        ));
    }
    let now = SystemTime::now();
    for (file, chain) in settings.tls.tls_cert.iter().zip(chains) {
        if let Some(expiry) = expiry_of(chain).filter(|&expiry| expiry < now + EXPIRY_NOTICE) {
            let verb = if expiry < now { "expired" } else { "expires" };
            let date = humantime::format_rfc3339_seconds(expiry);
            warnings.push(format!(
                "the certificate {} {verb} at {date}; renew it",
                file.display()
            ));
        }
    }
    warnings
}

pub(super) fn log_warnings(settings: &NodeSettings, chains: &Chains) {
    for warning in warnings(settings, chains) {
        tracing::warn!("{warning}");
    }
}
