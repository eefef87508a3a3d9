//! The limits on each client's rate of requests, and on how many it has in progress.

use std::collections::BTreeMap;
use std::collections::hash_map::{Entry, HashMap};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::{RequestRate, RouteTable};
use crate::support::LruMap;

/// The most clients whose rates one limiter remembers. It forgets those that it saw longest ago.
const MAX_CLIENTS: u64 = 65_536;

/// A client's address. One IPv6 subscriber has a whole /64.
fn client_of(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

/// A token bucket for each client, kept as the time at which it will be full again.
pub struct RateLimiter {
    /// The time in which one request is earned.
    interval: Duration,
    burst: u32,
    started: Instant,
    full_at: LruMap<IpAddr, Arc<Mutex<Duration>>>,
}

impl RateLimiter {
    fn new(rate: RequestRate, burst: u32) -> Self {
        Self {
            interval: rate.period / rate.count,
            burst: burst.max(1),
            started: Instant::now(),
            full_at: LruMap::new(MAX_CLIENTS, None),
        }
    }

    /// Counts a request, or else returns how long the client must wait.
    pub fn admit(&self, address: IpAddr) -> Result<(), Duration> {
        let now = self.started.elapsed();
        let bucket = self.full_at.get_or_default(&client_of(address), 1);
        let mut full_at = bucket.lock();
        let later = now.max(*full_at) + self.interval;
        let wait = later.saturating_sub(now + self.interval * self.burst);
        if !wait.is_zero() {
            return Err(wait);
        }
        *full_at = later;
        Ok(())
    }
}

/// The number of requests that each client has in progress.
#[derive(Default)]
pub struct OpenRequests(Mutex<HashMap<IpAddr, u32>>);

/// Counts as one of a client's requests for as long as it exists.
pub struct OpenRequest {
    all: Arc<OpenRequests>,
    client: IpAddr,
}

impl OpenRequests {
    /// `None` if the client has `limit` requests in progress already.
    pub fn open(self: &Arc<Self>, address: IpAddr, limit: u32) -> Option<OpenRequest> {
        let client = client_of(address);
        let mut counts = self.0.lock();
        let count = counts.entry(client).or_default();
        if *count >= limit {
            return None;
        }
        *count += 1;
        Some(OpenRequest {
            all: self.clone(),
            client,
        })
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.all.0.lock().entry(self.client) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// The limiters of one configuration, by where each was set. Routes that inherit a limit share its
/// counts, and a reload keeps the counts of a limit that it leaves as it was.
#[derive(Clone, Default)]
pub struct Limiters {
    rates: BTreeMap<String, Arc<RateLimiter>>,
    open_requests: BTreeMap<String, Arc<OpenRequests>>,
}

/// Names the route if it sets any of `keys` itself, and otherwise the top level.
fn scope(table: &RouteTable, keys: &[&str]) -> String {
    if keys.iter().any(|key| table.sets(key)) {
        return format!("{}{}", table.host.join(","), table.paths());
    }
    String::new()
}

impl Limiters {
    pub fn rate_for(&mut self, table: &RouteTable, old: &Self) -> Option<Arc<RateLimiter>> {
        let access = &table.settings.access;
        let rate = access.rate_limit?;
        let burst = access.rate_burst.unwrap_or(rate.count);
        let name = format!(
            "{} {rate:?} {burst}",
            scope(table, &["rate_limit", "rate_burst"])
        );
        let kept = old.rates.get(&name).cloned();
        let new = || kept.unwrap_or_else(|| RateLimiter::new(rate, burst).into());
        Some(self.rates.entry(name).or_insert_with(new).clone())
    }

    /// The counts for a route, with its limit.
    pub fn open_requests_for(
        &mut self,
        table: &RouteTable,
        old: &Self,
    ) -> Option<(Arc<OpenRequests>, u32)> {
        let limit = table.settings.access.connection_limit?;
        let name = scope(table, &["connection_limit"]);
        let kept = old.open_requests.get(&name).cloned().unwrap_or_default();
        Some((
            self.open_requests.entry(name).or_insert(kept).clone(),
            limit,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_client_gets_its_burst_and_then_the_rate_and_a_64_is_one_client() {
        let period = Duration::from_secs(1);
        let limiter = RateLimiter::new(RequestRate { count: 10, period }, 2);
        let admit = |address: &str| limiter.admit(address.parse().unwrap());
        assert_eq!(
            ["2001:db8::1", "2001:db8::2", "2001:db8::3"].map(admit),
            [Ok(()), Ok(()), Err(period / 10)]
        );
        assert_eq!(admit("2001:db8:0:1::1"), Ok(()));
        tokio::time::advance(period / 8).await;
        assert_eq!(
            ["2001:db8::1"; 2].map(admit),
            [Ok(()), Err(Duration::from_millis(75))]
        );
    }
}
