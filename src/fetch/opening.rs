//! Collapses the requests that lack one object's head into one upstream request. It runs as a task
//! of its own, so it outlives the viewer who began it.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::HashMap;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::Fetcher;
use super::inquiry::Inquiry;
use super::origin::UpstreamError;
use super::passing::Passed;
use crate::overlay::Leg;
use crate::semantics::forwarding::has_selectors;
use crate::semantics::{Head, Key, Selector, Stamp, Verdict, is_passing_trouble};
use crate::store::Lease;
use crate::telemetry::Source;

/// A waiter whom one opening did not suit, say for its variant, joins one more before it goes alone.
const MAX_WAITS: usize = 2;

pub enum Opened {
    Stored(Stored),
    Passed(Box<Passed>),
}

#[derive(Clone)]
pub struct Stored {
    pub object: Lease,
    /// A head for this viewer alone, in place of the stored one.
    pub own_head: Option<Arc<Head>>,
    /// Who gave the head.
    pub source: Source,
    /// The object was here, and has been confirmed.
    pub is_confirmed: bool,
    pub is_collapsed: bool,
}

impl Stored {
    pub fn new(object: Lease, source: Source) -> Self {
        Self { object, own_head: None, source, is_confirmed: false, is_collapsed: false }
    }
}

#[derive(Clone)]
enum Stage {
    Asking(Leg),
    Stored(Stored),
    Failed(UpstreamError),
    /// The reply was for one viewer.
    Private,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Topic {
    key: Key,
    selector: Selector,
    is_head: bool,
}

#[derive(Default)]
pub(super) struct Openings(Mutex<HashMap<Topic, (watch::Receiver<Stage>, Stamp)>>);

/// An opening's place in the table, which it gives up however it ends.
struct Lead {
    fetcher: Arc<Fetcher>,
    topic: Topic,
    stage: watch::Sender<Stage>,
}

impl Drop for Lead {
    fn drop(&mut self) {
        let entry = self.fetcher.openings.0.lock().remove(&self.topic);
        drop(entry);
    }
}

impl Fetcher {
    /// Gets a usable head for a request that found none, or found only `stale`.
    pub async fn open(
        self: &Arc<Self>,
        inquiry: &Arc<Inquiry>,
        mut stale: Option<Lease>,
    ) -> Result<Opened, UpstreamError> {
        let mark = self.uncacheable.get(&inquiry.key.fingerprint());
        if let Some(refusal) = mark.filter(|_| has_selectors(&inquiry.fields)) {
            return Ok(Opened::Passed(Box::new(self.pass(inquiry, None, refusal).await?)));
        }
        // An origin that gives no lifetime wants to see every request.
        let is_always_checked = stale.as_ref().is_some_and(|stale| stale.head().freshness.lifetime.is_zero());
        let goes_alone =
            mark.is_some() || is_always_checked || inquiry.directives.no_cache || inquiry.directives.no_store;
        for _ in 0..if goes_alone { 0 } else { MAX_WAITS } {
            let topic = self.topic(&inquiry.key, &inquiry.fields, inquiry.is_head());
            let (mut stage, stamp) = match self.join(topic) {
                Ok(joined) => joined,
                Err(lead) => {
                    let led = tokio::spawn(lead.run(inquiry.clone(), stale));
                    return led.await.unwrap_or(Err(UpstreamError::Broken));
                }
            };
            let is_after_purge = stamp != self.store.purges.stamp();
            let ended = stage.wait_for(|stage| !matches!(stage, Stage::Asking(_))).await.map(|stage| stage.clone());
            match ended {
                Ok(Stage::Stored(stored)) if stored.object.head().freshness.lifetime.is_zero() => {
                    // The origin sees this request too, but need not send the bytes again.
                    stale = Some(stored.object).filter(|object| self.suits(object, inquiry, is_after_purge)).or(stale);
                    break;
                }
                Ok(Stage::Stored(stored)) if self.suits(&stored.object, inquiry, is_after_purge) => {
                    return Ok(Opened::Stored(Stored { is_collapsed: true, ..stored }));
                }
                Ok(Stage::Stored(_)) => {}
                Ok(Stage::Failed(error)) => return Err(error),
                _ => break,
            }
        }
        self.open_at_origin(inquiry, stale.as_ref(), inquiry.first_run(self.store.slicing)).await
    }

    /// Revalidates an object that is being served stale, unless that is under way.
    pub fn revalidate_behind(self: &Arc<Self>, inquiry: &Arc<Inquiry>, stale: Lease) {
        if let Err(lead) = self.join(self.topic(&inquiry.key, &inquiry.fields, inquiry.is_head())) {
            tokio::spawn(lead.run(inquiry.clone(), Some(stale)));
        }
    }

    /// Waits, on a peer's behalf, for an opening that does not itself wait on a peer.
    pub(super) async fn follow_opening(&self, key: &Key, fields: &HeaderMap) -> Option<Lease> {
        let topic = self.topic(key, fields, false);
        let (mut stage, _) = self.openings.0.lock().get(&topic).cloned()?;
        match &*stage.wait_for(|stage| !matches!(stage, Stage::Asking(Leg::Undecided | Leg::Origin))).await.ok()? {
            Stage::Stored(stored) => Some(stored.object.clone()),
            _ => None,
        }
    }

    fn topic(&self, key: &Key, fields: &HeaderMap, is_head: bool) -> Topic {
        Topic { key: key.clone(), selector: self.store.likely_selector(key, fields).unwrap_or_default(), is_head }
    }

    /// The opening that is under way, or else the duty to lead one.
    fn join(self: &Arc<Self>, topic: Topic) -> Result<(watch::Receiver<Stage>, Stamp), Lead> {
        match self.openings.0.lock().entry(topic.clone()) {
            Entry::Occupied(running) => Ok(running.get().clone()),
            Entry::Vacant(place) => {
                let (stage, watched) = watch::channel(Stage::Asking(Leg::Undecided));
                place.insert((watched, self.store.purges.stamp()));
                Err(Lead { fetcher: self.clone(), topic, stage })
            }
        }
    }

    fn suits(&self, object: &Lease, inquiry: &Inquiry, is_after_purge: bool) -> bool {
        self.store.is_clear(object)
            && object.head().selector.matches(&inquiry.fields)
            && inquiry.is_served_by(object)
            && (!is_after_purge || is_fresh(object, inquiry))
    }
}

fn is_fresh(object: &Lease, inquiry: &Inquiry) -> bool {
    object.head().freshness.verdict(&inquiry.directives, SystemTime::now()) == Verdict::Fresh
}

impl Lead {
    async fn run(self, inquiry: Arc<Inquiry>, stale: Option<Lease>) -> Result<Opened, UpstreamError> {
        let Self { fetcher, stage, .. } = &self;
        // An opening may have ended between the viewer's look at the store and this one's start.
        let meanwhile = fetcher.store.find(&inquiry.key, &inquiry.fields).map(|object| object.lease());
        let opened = match meanwhile.filter(|object| is_fresh(object, &inquiry) && inquiry.is_served_by(object)) {
            Some(object) => Ok(Opened::Stored(Stored::new(object, Source::Memory))),
            None => {
                fetcher
                    .open_anywhere(&inquiry, stale.as_ref(), |leg| drop(stage.send_replace(Stage::Asking(leg))))
                    .await
            }
        };
        let ended = match &opened {
            Ok(Opened::Stored(stored)) if stored.own_head.is_none() => Stage::Stored(stored.clone()),
            // A crowd must not descend on an origin that is overloaded.
            Ok(Opened::Passed(passed))
                if passed.status != StatusCode::TOO_MANY_REQUESTS
                    && is_passing_trouble(passed.status, &passed.fields) =>
            {
                Stage::Failed(UpstreamError::Trouble(passed.status))
            }
            Ok(_) => Stage::Private,
            Err(error) => Stage::Failed(*error),
        };
        // Out of the table first, so that a waiter who tries again does not meet this opening.
        let stage = stage.clone();
        drop(self);
        stage.send_replace(ended);
        opened
    }
}
