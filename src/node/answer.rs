//! One request from top to bottom: screen, key, head, freshness, range, bytes.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;

use super::Node;
use super::body::Body;
use super::cache_status::{CacheStatus, Lack};
use crate::fetch::{Inquiry, Opened, Stored};
use crate::semantics::forwarding::remove_connection_options;
use crate::semantics::{Refusal, Verdict};
use crate::store::{Lease, Loss};
use crate::telemetry::Source;

/// How often a request starts over because its object was replaced before a byte was sent.
const MAX_STARTS: usize = 3;

pub async fn answer(node: &Node, request: Request<Incoming>, viewer: IpAddr, stated_length: bool) -> Response<Body> {
    let (mut request, body) = request.into_parts();
    let target = match node.screen(&request, stated_length) {
        Ok(target) => target,
        Err(response) => return *response,
    };
    remove_connection_options(&mut request.headers);
    let inquiry = Inquiry::new(request.method, target, request.headers, viewer);
    // The slower ways are boxed, so that a hit's future stays small.
    if inquiry.method != Method::GET && inquiry.method != Method::HEAD {
        return Box::pin(node.pass(&inquiry, Some(body), Lack::Method, Refusal::Method)).await;
    }
    match node.answer_at_once(&inquiry) {
        Some(response) => response,
        None => Box::pin(node.answer_in_time(Arc::new(inquiry))).await,
    }
}

impl Node {
    /// The usual hit: a fresh object whose wanted bytes lie in one slice in memory.
    fn answer_at_once(&self, inquiry: &Inquiry) -> Option<Response<Body>> {
        let object = self.fetcher.store.find(&inquiry.key, &inquiry.fields)?;
        let (head, now) = (object.head(), SystemTime::now());
        (head.freshness.verdict(&inquiry.directives, now) == Verdict::Fresh).then_some(())?;
        self.respond_at_once(inquiry, &object, &head, now)
    }

    async fn answer_in_time(&self, inquiry: Arc<Inquiry>) -> Response<Body> {
        for _ in 0..MAX_STARTS {
            let (stored, status) = match self.locate(&inquiry).await {
                Ok(located) => located,
                Err(response) => return *response,
            };
            let (status, loss) = match self.respond(&inquiry, stored, status).await {
                Ok(response) => return response,
                Err(Loss::Replaced | Loss::Purged) => continue,
                Err(Loss::Refused) => break,
                Err(loss @ Loss::TimedOut) => (StatusCode::GATEWAY_TIMEOUT, loss),
                Err(loss @ (Loss::Failed | Loss::Abandoned)) => (StatusCode::BAD_GATEWAY, loss),
            };
            return self.error(status, loss, CacheStatus::Failed(Lack::Bytes));
        }
        self.pass(&inquiry, None, Lack::Bytes, Refusal::Extent).await
    }

    /// An object that may answer the request, or else the reply that does.
    async fn locate(&self, inquiry: &Arc<Inquiry>) -> Result<(Stored, CacheStatus), Box<Response<Body>>> {
        let store = &self.fetcher.store;
        let found = store.recall(&inquiry.key, &inquiry.fields).await;
        let usable = found.as_ref().filter(|object| inquiry.is_served_by(object));
        let held = |object: &Lease, status| Ok((Stored::new(object.clone(), Source::Memory), status));
        let verdict = |object: &Lease| object.head().freshness.verdict(&inquiry.directives, SystemTime::now());
        let lack = match usable.map(|object| (object, verdict(object))) {
            Some((object, Verdict::Fresh)) => return held(object, CacheStatus::Hit(Source::Memory)),
            Some((object, Verdict::Tolerated)) => return held(object, CacheStatus::Stale),
            Some((object, Verdict::RevalidateBehind)) => {
                self.fetcher.revalidate_behind(inquiry, object.clone());
                return held(object, CacheStatus::Stale);
            }
            Some((_, Verdict::Stale)) => Lack::Stale,
            Some((_, Verdict::Refused)) => Lack::Request,
            None if found.is_some() => Lack::Bytes,
            None if store.likely_selector(&inquiry.key, &inquiry.fields).is_some() => Lack::Variant,
            None => Lack::Uri,
        };
        if inquiry.directives.only_if_cached {
            return Err(Box::new(self.not_cached()));
        }
        match self.fetcher.open(inquiry, found.clone()).await {
            Ok(Opened::Stored(stored)) if stored.source == Source::Memory => {
                Ok((stored, CacheStatus::Hit(Source::Memory)))
            }
            Ok(Opened::Stored(stored)) => {
                let Stored { source, is_confirmed, is_collapsed, .. } = stored;
                Ok((stored, CacheStatus::Fetched { lack, source, is_confirmed, is_collapsed }))
            }
            Ok(Opened::Passed(passed)) => Err(Box::new(self.relay(*passed, lack))),
            Err(error) => {
                let stands_in = |object: &&Lease| {
                    store.is_clear(object)
                        && object.head().freshness.covers_errors(&inquiry.directives, SystemTime::now())
                };
                match usable.filter(stands_in) {
                    Some(object) => held(object, CacheStatus::StandIn),
                    None => Err(Box::new(self.upstream_error(error, lack))),
                }
            }
        }
    }

    async fn pass(&self, inquiry: &Inquiry, body: Option<Incoming>, lack: Lack, why: Refusal) -> Response<Body> {
        match self.fetcher.pass(inquiry, body, why).await {
            Ok(passed) => self.relay(passed, lack),
            Err(error) => self.upstream_error(error, lack),
        }
    }
}
