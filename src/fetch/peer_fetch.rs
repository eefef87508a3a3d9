//! Turns the planner's choice of a peer into a message, and the peer's response into an event.

use std::sync::Arc;

use http::header::RANGE;
use http::{HeaderMap, HeaderValue};

use super::fetcher::Fetcher;
use super::peers::{PeerBody, PeerResponse, PeerTimeouts, Peers};
use super::request::CacheRequest;
use crate::http_cache::forwarding::{remove_hop_by_hop, remove_range_and_conditions};
use crate::http_cache::{Span, WantedCopy, may_hold_credential, range_header, remove_where};
use crate::plan::{Event, HomeResult, PeerError, PeerErrorKind, PeerRequest, PeerRole};
use crate::telemetry::{HomeFetchResult, OwnerResult};
use crate::wire::{HomeRequest, ObjectRequest};

impl Fetcher {
    /// What to ask of a peer for a viewer. No header that may hold a credential leaves this node.
    pub(super) fn request_for_peer(
        &self,
        request: &CacheRequest,
        span: Span,
        copy: WantedCopy,
    ) -> ObjectRequest {
        self.request_with(request, request.headers.clone(), span, copy)
    }

    fn request_with(
        &self,
        request: &CacheRequest,
        mut headers: HeaderMap,
        span: Span,
        copy: WantedCopy,
    ) -> ObjectRequest {
        // A copy that was fetched with credentials is never fresh.
        let takes_stale_head = headers.keys().any(may_hold_credential);
        remove_hop_by_hop(&mut headers);
        remove_where(&mut headers, may_hold_credential);
        ObjectRequest {
            takes_stale_head,
            ..self.object_request(&request.key, &headers, span, copy)
        }
    }

    /// Returns what the planner is to be told, with the body if the peer has sent one.
    pub(super) async fn fetch_from_peer(
        &self,
        peers: &Arc<Peers>,
        request: &CacheRequest,
        choice: PeerRequest,
    ) -> (Event, Option<PeerBody>) {
        let mut headers = request.headers.clone();
        let mut home = None;
        if let (
            PeerRole::Home {
                forwarded,
                is_viewers_request,
            },
            Some(pool),
        ) = (&choice.role, &peers.pool)
        {
            if !is_viewers_request {
                remove_range_and_conditions(&mut headers);
                headers.extend(
                    HeaderValue::try_from(range_header(&choice.span)).map(|range| (RANGE, range)),
                );
            }
            home = Some(Box::new(HomeRequest {
                from: peers.name.clone(),
                rank: pool.ranker.rank(request.key.fingerprint()),
                target: request.target.to_string(),
                client: request.client,
                is_prefetch: request.is_prefetch,
                is_viewers_request: *is_viewers_request,
                forwarded: forwarded.clone(),
                key_proof: peers.rpc.keys.proof(),
            }));
        }
        let mut wanted = self.request_with(request, headers, choice.span, choice.copy);
        wanted.takes_stale_head |= choice.role == PeerRole::Owner;
        let timeouts = PeerTimeouts::allowing_for_origin(&request.origin, request.for_origin());
        let purges = &self.store.purges;
        let fetched = peers
            .fetch(
                &choice.peer,
                wanted,
                home,
                timeouts,
                purges,
                Some(request.log()),
            )
            .await;
        self.count(&choice.role, fetched.as_ref().map(|(response, _)| response));
        match fetched {
            Ok((PeerResponse::Stored(head), body)) => (Event::PeerResponded(head), Some(body)),
            Ok((PeerResponse::Passed(pass), body)) => (Event::PeerPassed(pass), Some(body)),
            Err(error) => (Event::PeerFailed(error), None),
        }
    }

    fn count(&self, role: &PeerRole, fetched: Result<&PeerResponse, &PeerError>) {
        let metrics = &self.metrics;
        match role {
            PeerRole::Holder => {}
            PeerRole::Owner if fetched.is_ok() => metrics.owner_fetches[OwnerResult::Right].inc(),
            PeerRole::Owner => metrics.owner_fetches[OwnerResult::Wrong].inc(),
            PeerRole::Home { .. } => {
                let result = match fetched {
                    Ok(PeerResponse::Stored(head)) if head.home != Some(HomeResult::Miss) => {
                        HomeFetchResult::Hit
                    }
                    Ok(_) => HomeFetchResult::Miss,
                    Err(error) if matches!(error.kind, PeerErrorKind::Declined(_)) => {
                        HomeFetchResult::Declined
                    }
                    Err(_) => HomeFetchResult::Failed,
                };
                metrics.home_fetches[result].inc();
            }
        }
    }
}
