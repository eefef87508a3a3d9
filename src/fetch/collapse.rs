//! Request collapsing: of the requests that miss one key, a leader fetches and the others wait for its
//! headers. The leader runs as a task of its own, so it outlives the viewer who began it.

use std::sync::Arc;
use std::time::SystemTime;

use tokio::time::timeout;

use super::fetcher::Fetcher;
use super::in_flight::{CollapseKey, LeaderGuard, LeaderProgress, Role};
use super::miss::Miss;
use super::request::CacheRequest;
use super::result::{CachedResponse, MissResult};
use crate::http_cache::Usability;
use crate::http_cache::forwarding::instances_passed;
use crate::plan::collapse::{self, AfterWait, Start};
use crate::plan::{ErrorKind, FetchError};
use crate::store::{Object, ObjectPin};
use crate::support::spawn;
use crate::telemetry::{Fallback, Source};

impl Fetcher {
    /// Gets usable headers for a request that found none in the store, or found only `stale`.
    pub async fn fetch(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        mut stale: Option<ObjectPin>,
    ) -> Result<MissResult, FetchError> {
        let log = request.log();
        let uncacheable = self.uncacheable.get(&request.key);
        let stale_head = stale.as_ref().map(|stale| stale.head().clone());
        match collapse::start(&request.for_planner(), stale_head.as_deref(), uncacheable) {
            Start::Collapse => {}
            Start::Alone => return Miss::new(self, request).fetch_headers(stale, None).await,
            Start::Pass(why, fallback) => {
                log.fall_back(fallback, "pass the request to the origin unchanged");
                return Ok(MissResult::Uncacheable(Box::new(
                    self.pass(request, None, why).await?,
                )));
            }
        }
        let mut is_apart = false;
        for waits in 1.. {
            let mut leader = match self.join(request, is_apart) {
                Role::Leader(guard) => {
                    let task = tokio::spawn(self.clone().lead(guard, request.clone(), stale));
                    return task.await.map_err(FetchError::local)?;
                }
                Role::Waiter(leader) => leader,
            };
            log.step("wait for another request's fetch", "collapsed");
            let is_after_purge = leader.purge_seq != self.store.purges.purge_seq();
            let ended = leader
                .progress
                .wait_for(|progress| !matches!(progress, LeaderProgress::Fetching(_)));
            let limit = collapse::wait_limit(hops_of(request), leader.hops, || {
                request.origin.delay(&request.key)
            });
            let Ok(ended) = timeout(limit, ended)
                .await
                .map(|ended| ended.map(|progress| progress.clone()))
            else {
                log.fall_back(
                    Fallback::CollapseLoop,
                    "collapse only with requests of as many hops",
                );
                is_apart = true;
                continue;
            };
            let cached = match ended {
                Ok(LeaderProgress::Cached(cached)) => cached,
                Ok(LeaderProgress::Failed(error)) => {
                    log.fail(error.kind.label());
                    return Err(error);
                }
                _ => break,
            };
            let object = &cached.object;
            let suits = self.store.is_valid(object)
                && object.head().vary_key.matches(&request.headers)
                && request.is_served_by(object)
                && (!is_after_purge || is_fresh(object, request));
            let next = collapse::after_wait(
                &request.for_planner(),
                &object.head(),
                object.length(),
                suits,
                waits,
            );
            match next {
                AfterWait::Share => {
                    return Ok(MissResult::Cached(CachedResponse {
                        is_collapsed: true,
                        ..cached
                    }));
                }
                AfterWait::Revalidate => {
                    stale = Some(cached.object);
                    break;
                }
                AfterWait::WaitAgain(fallback) => log.fall_back(fallback, "collapse again"),
                AfterWait::Alone(fallback) => {
                    log.fall_back(fallback, "fetch alone");
                    break;
                }
            }
        }
        Miss::new(self, request).fetch_headers(stale, None).await
    }

    /// Revalidates an object that is being served stale, unless that is under way.
    pub fn revalidate_in_background(
        self: &Arc<Self>,
        request: &Arc<CacheRequest>,
        stale: ObjectPin,
    ) {
        if let Role::Leader(guard) = self.join(request, false) {
            spawn(self.clone().lead(guard, request.clone(), Some(stale)));
        }
    }

    /// A request that `is_apart` joins only those that have made as many hops.
    fn join(&self, request: &CacheRequest, is_apart: bool) -> Role {
        let mut key = CollapseKey::new(
            &self.store,
            &request.key,
            &request.headers,
            request.is_head_request(),
        );
        let hops = hops_of(request);
        if is_apart {
            key.hops = hops;
        }
        self.in_flight
            .join(key, self.store.purges.purge_seq(), hops)
    }

    async fn lead(
        self: Arc<Self>,
        guard: LeaderGuard,
        request: Arc<CacheRequest>,
        stale: Option<ObjectPin>,
    ) -> Result<MissResult, FetchError> {
        // Another leader may have finished since this request looked in the store.
        let meanwhile = self
            .store
            .get_in_memory(&request.key, &request.headers)
            .map(|object| object.pin());
        let result = match meanwhile {
            Some(object)
                if is_fresh(&object, &request)
                    && request.is_served_by(&object)
                    && !request.doubts_length(&object) =>
            {
                Ok(MissResult::Cached(CachedResponse::new(
                    object,
                    Source::Memory,
                )))
            }
            _ => {
                Miss::new(&self, &request)
                    .fetch_headers(stale, Some(guard.progress.clone()))
                    .await
            }
        };
        guard.finish(match &result {
            // Waiters revalidate a copy that has no lifetime, and so get heads of their own.
            Ok(MissResult::Cached(cached))
                if cached.private_head.is_none()
                    || cached.object.head().freshness.lifetime.is_zero() =>
            {
                LeaderProgress::Cached(CachedResponse {
                    private_head: None,
                    ..cached.clone()
                })
            }
            Ok(MissResult::Uncacheable(passed))
                if collapse::shares_error(passed.status, &passed.headers) =>
            {
                LeaderProgress::Failed(ErrorKind::OriginStatus(passed.status).into())
            }
            Ok(_) => LeaderProgress::Private,
            Err(error) => LeaderProgress::Failed(error.clone()),
        });
        result
    }
}

fn hops_of(request: &CacheRequest) -> usize {
    instances_passed(&request.headers).count()
}

fn is_fresh(object: &Object, request: &CacheRequest) -> bool {
    object
        .head()
        .freshness
        .usability(&request.directives, SystemTime::now())
        == Usability::Fresh
}
