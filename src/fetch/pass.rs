//! Proxies a request as it is, and stores nothing.

use std::time::SystemTime;

use hyper::body::Incoming;

use super::fetcher::Fetcher;
use super::request::CacheRequest;
use super::result::PassThrough;
use super::upstream_body::RawBody;
use crate::http_cache::NoCacheReason;
use crate::http_cache::forwarding::remove_hop_by_hop;
use crate::plan::FetchError;

impl Fetcher {
    pub async fn pass(
        &self,
        request: &CacheRequest,
        body: Option<Incoming>,
        why: NoCacheReason,
    ) -> Result<PassThrough, FetchError> {
        let forwarded = request.origin.forward(request.for_origin(), body).await;
        let mut response = forwarded.inspect_err(|error| request.log().fail(error.kind.label()))?;
        let status = response.status;
        if !request.method.is_safe() && (status.is_success() || status.is_redirection()) {
            // The method may have changed its own URL, and those that the response names (RFC 9111 §4.4).
            let now = SystemTime::now();
            for target in &response.named_targets {
                self.store
                    .invalidate_url(&request.origin.key(&request.headers, target), now)
                    .await;
            }
            self.store.invalidate_url(&request.key, now).await;
        } else if why.is_persistent()
            && request
                .for_planner()
                .no_cache_reason(status, &response.headers)
                .is_none()
        {
            self.uncacheable.remove(&request.key);
        }
        remove_hop_by_hop(&mut response.headers);
        Ok(PassThrough {
            status,
            headers: response.headers,
            why,
            upgrade: response.upgrade,
            body: RawBody::Origin(response.body),
            span: 0..u64::MAX,
        })
    }
}
