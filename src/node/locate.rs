//! Finds the object for a request, in the cache or upstream. Viewers and prefetches share this.

use std::sync::Arc;
use std::time::SystemTime;

use super::cache_status::CacheStatus;
use super::proxy_response::ProxyResponse;
use super::state::Node;
use crate::fetch::{CacheRequest, CachedResponse, MissResult};
use crate::plan::lookup::{self, Found, Lookup};
use crate::plan::{ErrorKind, FetchError, ForwardReason};
use crate::store::ObjectPin;
use crate::telemetry::{Causes, Fallback, Source};

/// An object that can serve a request, and how it was got. `Err` is the response to send in its
/// place: an uncacheable response or an error.
type Located = Result<(CachedResponse, CacheStatus), Box<ProxyResponse>>;

fn from_cache(object: ObjectPin, cache_status: CacheStatus) -> Located {
    Ok((CachedResponse::new(object, Source::Memory), cache_status))
}

impl Node {
    /// Looks in memory and on the disk, and fetches if `plan::lookup` says so.
    pub(super) async fn locate(&self, request: &Arc<CacheRequest>) -> Located {
        let store = &self.fetcher.store;
        let (stored, disk_error) = match store.try_get(&request.key, &request.headers).await {
            Ok(stored) => (stored, None),
            Err(error) => (None, Some(error.to_string())),
        };
        let head = stored.as_ref().map(|object| object.head().clone());
        let found = match (&stored, &head) {
            (_, Some(head)) if !head.may_answer(&request.headers) => Found::OthersError,
            (Some(object), _) if request.doubts_length(object) => Found::TooShort,
            (Some(object), Some(head)) if request.is_served_by(object) => Found::Usable(head),
            (Some(object), _) if object.is_head_only => Found::HeadersOnly,
            (Some(_), _) => Found::Incomplete,
            _ if disk_error.is_some() => Found::DiskFailed,
            _ if store.is_hidden_until_synced(&request.key) => Found::Unverified,
            _ if store
                .likely_vary_key(&request.key, &request.headers)
                .is_some() =>
            {
                Found::OtherVariants
            }
            _ => Found::Nothing,
        };
        match (
            lookup::decide(found, &request.directives, SystemTime::now()),
            stored,
        ) {
            (Lookup::Hit, Some(object)) => from_cache(object, CacheStatus::Hit(Source::Memory)),
            (Lookup::ServeStale, Some(object)) => from_cache(object, CacheStatus::Stale),
            (Lookup::ServeStaleAndRevalidate, Some(object)) => {
                self.fetcher
                    .revalidate_in_background(request, object.clone());
                from_cache(object, CacheStatus::Stale)
            }
            (Lookup::Fetch(forward, fallback), stale) => {
                let log = request.log().because(disk_error.as_deref());
                match fallback {
                    Some(fallback) => log.fall_back(fallback, "miss"),
                    None => log.step("miss", forward.label()),
                }
                self.fetch(request, stale, forward).await
            }
            (Lookup::Refuse, _) | (_, None) => Err(ProxyResponse::not_cached()),
        }
    }

    async fn fetch(
        &self,
        request: &Arc<CacheRequest>,
        stale: Option<ObjectPin>,
        forward: ForwardReason,
    ) -> Located {
        let error = match self.fetcher.fetch(request, stale.clone()).await {
            Ok(MissResult::Cached(cached)) => {
                let CachedResponse {
                    source,
                    revalidated,
                    is_collapsed,
                    ..
                } = cached;
                // Another request stored it just before this one would have gone upstream.
                if source == Source::Memory {
                    return Ok((cached, CacheStatus::Hit(source)));
                }
                return Ok((
                    cached,
                    CacheStatus::Fetched {
                        forward,
                        source,
                        revalidated,
                        is_collapsed,
                    },
                ));
            }
            Ok(MissResult::Uncacheable(passed)) => {
                if matches!(passed.status.as_u16(), 500 | 502..=504)
                    && let Some(copy) = self.unverified_copy(request).await
                {
                    return serve_after_error(
                        request,
                        copy,
                        &ErrorKind::OriginStatus(passed.status).into(),
                    );
                }
                return Err(Box::new(self.pass_through(request, *passed, forward)));
            }
            Err(error) => error,
        };
        let mut copy =
            stale.filter(|stale| self.fetcher.store.is_valid(stale) && has_grace(request, stale));
        if copy.is_none() {
            copy = self.unverified_copy(request).await;
        }
        match copy {
            Some(copy) => serve_after_error(request, copy, &error),
            None => Err(Box::new(ProxyResponse::fetch_error(&error, forward))),
        }
    }

    /// A copy that is hidden because the node may have missed a purge, if the operator's grace covers
    /// it. Any such purge has named this node as pending, so serving it breaks no promise.
    async fn unverified_copy(&self, request: &CacheRequest) -> Option<ObjectPin> {
        let store = &self.fetcher.store;
        if !store.is_hidden_until_synced(&request.key) || !self.membership.as_ref()?.is_on_roster()
        {
            return None;
        }
        let copy = store.get_unverified(&request.key, &request.headers).await?;
        has_grace(request, &copy).then_some(copy)
    }
}

fn has_grace(request: &CacheRequest, copy: &ObjectPin) -> bool {
    request.is_served_by(copy)
        && lookup::may_serve_after_error(&copy.head(), &request.directives, SystemTime::now())
}

fn serve_after_error(request: &CacheRequest, copy: ObjectPin, error: &FetchError) -> Located {
    let cause = Causes(error).to_string();
    request
        .log()
        .because(Some(&cause))
        .fall_back(Fallback::StaleIfError, "serve the stale copy");
    from_cache(copy, CacheStatus::StaleIfError)
}
