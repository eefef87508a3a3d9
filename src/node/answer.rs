//! One request from top to bottom: screen, route, key, head, freshness, range, bytes.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::header::{ORIGIN, VIA};
use http::request::Parts;
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::Node;
use super::body::Body;
use super::cache_status::{CACHE_STATUS, CacheStatus, Lack};
use super::port::Tunnel;
use super::respond::Answer;
use super::routes::{Routed, begin_entry};
use super::screen::own_reply;
use crate::fetch::{Inquiry, Opened, Stored};
use crate::semantics::forwarding::{Sender, add_websocket_upgrade, remove_connection_options, wants_websocket};
use crate::semantics::signing::before_any_token;
use crate::semantics::{Refusal, Verdict};
use crate::store::{Lease, Loss};
use crate::telemetry::{Entry, Source};

/// How often a request starts over because its object was replaced before a byte was sent.
const MAX_STARTS: usize = 3;

/// `stated_length` tells whether the head as it arrived had a Content-Length.
pub async fn answer(
    node: &Arc<Node>,
    request: Request<Incoming>,
    sender: Sender,
    stated_length: bool,
) -> Response<Body> {
    let (began, routes, (request, body)) = (Instant::now(), node.routes.load(), request.into_parts());
    if let Some(response) = own_reply(&request) {
        return response;
    }
    if let Some(membership) = node.membership.as_ref().filter(|membership| membership.has_overslept(began)) {
        Box::pin(membership.wake(node, began)).await;
    }
    let sender = sender.behind(&routes.trusted, &request.headers);
    let mut entry = node.access_log.as_ref().map(|log| begin_entry(log, &request, sender.viewer));
    let routed = node.screen(&request, stated_length).and_then(|target| routes.find(&request.headers, target));
    let (site, is_head) = (request.headers.get(ORIGIN).cloned(), request.method == Method::HEAD);
    let (Answer { status, mut fields, mut body, how }, routed) = match routed {
        Ok(routed) => (node.answer_on(&routed, request, body, sender, &mut entry).await, Some(routed)),
        Err(refusal) => (*refusal, None),
    };
    fields.append(VIA, node.origins.identity.via.clone());
    fields.append(CACHE_STATUS, how.field());
    routed.iter().for_each(|routed| routed.dress(status, &mut fields, site.as_ref()));
    node.metrics.fetch.tally.count_reply(how.outcome(), status.as_u16(), how.source(), began.elapsed());
    if let Some(mut entry) = entry {
        entry.answered(status.as_u16(), how.outcome(), how.source());
        if !is_head {
            body.log_to(entry);
        }
    }
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, fields);
    response
}

impl Node {
    async fn answer_on(
        self: &Arc<Self>,
        routed: &Routed<'_>,
        mut request: Parts,
        body: Incoming,
        sender: Sender,
        entry: &mut Option<Entry>,
    ) -> Answer {
        if let Err(answer) = routed.admit(&request, &self.metrics) {
            return *answer;
        }
        let is_read = request.method == Method::GET || request.method == Method::HEAD;
        let upgrade = request.extensions.remove::<OnUpgrade>().filter(|_| is_read && wants_websocket(&request.headers));
        let (route, mut fields) = (routed.route, request.headers);
        remove_connection_options(&mut fields);
        route.undress(&mut fields);
        let inquiry = Inquiry::new(route.origin.clone(), request.method, routed.target.clone(), fields, sender);
        let inquiry = Arc::new(Inquiry { is_websocket: upgrade.is_some(), ..inquiry });
        entry.iter_mut().for_each(|entry| entry.set_target(before_any_token(inquiry.key.target().as_bytes())));
        // The slower ways are boxed, so that a hit's future stays small.
        if let Some(upgrade) = upgrade {
            return Box::pin(self.open_tunnel(&inquiry, upgrade)).await;
        }
        if !is_read || route.bypasses {
            let (lack, why) = if is_read { (Lack::Bypass, Refusal::Route) } else { (Lack::Method, Refusal::Method) };
            return Box::pin(self.pass(&inquiry, Some(body), lack, why)).await;
        }
        let answer = match self.answer_at_once(&inquiry).or_else(|| self.shed()) {
            Some(answer) => answer,
            None => Box::pin(self.answer_in_time(&inquiry)).await,
        };
        if route.prefetch > 0 || self.chain().is_some() {
            self.look_ahead(route, &inquiry, &answer);
        }
        answer
    }

    /// The usual hit: a fresh object whose wanted bytes lie in one slice in memory.
    fn answer_at_once(&self, inquiry: &Arc<Inquiry>) -> Option<Answer> {
        let object = self.fetcher.store.find(&inquiry.key, &inquiry.fields)?;
        let (head, now) = (object.head(), SystemTime::now());
        (head.freshness.verdict(&inquiry.directives, now) == Verdict::Fresh).then_some(())?;
        self.respond_at_once(inquiry, &object, &head, now)
    }

    async fn answer_in_time(&self, inquiry: &Arc<Inquiry>) -> Answer {
        for _ in 0..MAX_STARTS {
            let (stored, status) = match self.locate(inquiry).await {
                Ok(located) => located,
                Err(answer) => return *answer,
            };
            let (status, loss) = match self.respond(inquiry, stored, status).await {
                Ok(answer) => return answer,
                Err(Loss::Replaced | Loss::Unproven | Loss::Purged) => continue,
                Err(Loss::Refused) => break,
                Err(loss @ Loss::TimedOut) => (StatusCode::GATEWAY_TIMEOUT, loss),
                Err(loss @ (Loss::Failed | Loss::Abandoned)) => (StatusCode::BAD_GATEWAY, loss),
            };
            return Answer::error(status, loss, CacheStatus::Failed(Lack::Bytes));
        }
        self.pass(inquiry, None, Lack::Bytes, Refusal::Extent).await
    }

    /// An object that may answer the request, or else the reply that does.
    pub(super) async fn locate(&self, inquiry: &Arc<Inquiry>) -> Result<(Stored, CacheStatus), Box<Answer>> {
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
            return Err(Answer::not_cached());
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
                    None => Err(Box::new(Answer::upstream_error(error, lack))),
                }
            }
        }
    }

    async fn pass(&self, inquiry: &Inquiry, body: Option<Incoming>, lack: Lack, why: Refusal) -> Answer {
        match self.fetcher.pass(inquiry, body, why).await {
            Ok(passed) => self.relay(passed, lack),
            Err(error) => Answer::upstream_error(error, lack),
        }
    }

    async fn open_tunnel(&self, inquiry: &Inquiry, viewer: OnUpgrade) -> Answer {
        let mut passed = match self.fetcher.pass(inquiry, None, Refusal::Status).await {
            Ok(passed) => passed,
            Err(error) => return Answer::upstream_error(error, Lack::Bypass),
        };
        let origin = passed.upgrade.take();
        let mut answer = self.relay(passed, Lack::Bypass);
        if let Some(origin) = origin.filter(|_| answer.status == StatusCode::SWITCHING_PROTOCOLS) {
            add_websocket_upgrade(&mut answer.fields);
            answer.body = Body::Tunnel(Tunnel { viewer, origin }.into());
        }
        answer
    }
}
