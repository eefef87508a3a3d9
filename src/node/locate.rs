//! Finds the object for a request, in the cache or upstream. Viewers and prefetches share this.

use std::sync::Arc;
use std::time::SystemTime;

use super::cache_status::{CacheStatus, ForwardReason};
use super::proxy_response::ProxyResponse;
use super::state::Node;
use crate::fetch::{CacheRequest, CachedResponse, MissResult};
use crate::http_cache::Usability;
use crate::store::ObjectPin;
use crate::telemetry::Source;

impl Node {
    /// Finds or fetches an object that can serve the request. `Err` is the response to send in its
    /// place: an uncacheable response or an error.
    pub(super) async fn locate(
        &self,
        request: &Arc<CacheRequest>,
    ) -> Result<(CachedResponse, CacheStatus), Box<ProxyResponse>> {
        let store = &self.fetcher.store;
        let found = store.get(&request.key, &request.headers).await;
        let usable = found.as_ref().filter(|object| request.is_served_by(object));
        let from_cache = |object: &ObjectPin, cache_status| {
            Ok((
                CachedResponse::new(object.clone(), Source::Memory),
                cache_status,
            ))
        };
        let usability = |object: &ObjectPin| {
            object
                .head()
                .freshness
                .usability(&request.directives, SystemTime::now())
        };
        let forward = match usable.map(|object| (object, usability(object))) {
            Some((object, Usability::Fresh)) => {
                return from_cache(object, CacheStatus::Hit(Source::Memory));
            }
            Some((object, Usability::MaxStale)) => return from_cache(object, CacheStatus::Stale),
            Some((object, Usability::StaleWhileRevalidate)) => {
                self.fetcher
                    .revalidate_in_background(request, object.clone());
                return from_cache(object, CacheStatus::Stale);
            }
            Some((_, Usability::Stale)) => ForwardReason::Stale,
            Some((_, Usability::ClientWantsNewer)) => ForwardReason::Request,
            None if found.is_some() => ForwardReason::Partial,
            None if store
                .likely_vary_key(&request.key, &request.headers)
                .is_some() =>
            {
                ForwardReason::VaryMiss
            }
            None => ForwardReason::UriMiss,
        };
        if request.directives.only_if_cached {
            return Err(ProxyResponse::not_cached());
        }
        match self.fetcher.open(request, found.clone()).await {
            Ok(MissResult::Cached(cached)) if cached.source == Source::Memory => {
                Ok((cached, CacheStatus::Hit(Source::Memory)))
            }
            Ok(MissResult::Cached(cached)) => {
                let CachedResponse {
                    source,
                    revalidated,
                    is_collapsed,
                    ..
                } = cached;
                Ok((
                    cached,
                    CacheStatus::Fetched {
                        forward,
                        source,
                        revalidated,
                        is_collapsed,
                    },
                ))
            }
            Ok(MissResult::Uncacheable(passed)) => {
                Err(Box::new(self.pass_through(*passed, forward)))
            }
            Err(error) => {
                let allows_stale = |object: &&ObjectPin| {
                    store.is_valid(object)
                        && object
                            .head()
                            .freshness
                            .allows_stale_if_error(&request.directives, SystemTime::now())
                };
                match usable.filter(allows_stale) {
                    Some(object) => from_cache(object, CacheStatus::StaleIfError),
                    None => Err(Box::new(ProxyResponse::upstream_error(error, forward))),
                }
            }
        }
    }
}
