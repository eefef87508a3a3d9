//! Drives the overlay's search with real messages and the real clock.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Peers;
use crate::overlay::{
    Message, NodeName, QueryId, QueryMode, QueryOutcome, QueryParams, QueryTarget, Search,
    SearchAction, can_coordinate, coordinator_among,
};
use crate::telemetry::QueryResult;
use crate::wire::{ObjectRequest, SearchMessage, route};

const MESSAGE_TIMEOUT: Duration = Duration::from_secs(2);

impl Peers {
    /// `spread` of `None` asks the coordinator alone. `deadline` is that of the whole errand, and `wait`
    /// what is left of it.
    pub(super) async fn query(
        self: &Arc<Self>,
        subject: QueryTarget,
        want: ObjectRequest,
        spread: Option<QueryMode>,
        (deadline, wait): (Duration, Duration),
    ) -> QueryOutcome {
        let (id, until, coordinator) = (
            QueryId(rand::random()),
            subject.span.end,
            self.coordinator(subject.key, deadline),
        );
        let (finish, mut finished) = oneshot::channel();
        self.asked.lock().insert(id, finish);
        self.step(|search, now| {
            search.start_query(
                QueryParams {
                    id,
                    target: subject,
                    request: want,
                    mode: spread,
                    coordinator,
                    timeout: wait,
                },
                now,
            )
        });
        let outcome = timeout(wait, &mut finished)
            .await
            .map(Result::ok)
            .unwrap_or_else(|_| {
                self.tick();
                finished.try_recv().ok()
            });
        let outcome = outcome.unwrap_or(QueryOutcome::Origin {
            until,
            timed_out: true,
        });
        let result = match outcome {
            QueryOutcome::Offered(_) => QueryResult::Offered,
            QueryOutcome::Redirected(_) => QueryResult::Referred,
            QueryOutcome::Origin {
                timed_out: true, ..
            } => QueryResult::TimedOut,
            QueryOutcome::Origin {
                timed_out: false, ..
            } => QueryResult::Declined,
        };
        self.metrics.queries[result].inc();
        outcome
    }

    /// Chosen among the nodes that can answer within the deadline. One that has not been measured counts.
    fn coordinator(&self, key: u64, deadline: Duration) -> NodeName {
        let chart = self.chart.load();
        let is_near = |name: &NodeName| {
            self.links
                .round_trip(name)
                .is_none_or(|rtt| can_coordinate(rtt, deadline))
        };
        let near = chart
            .others
            .keys()
            .filter(|name| is_near(name) && !self.links.is_ejected(name));
        coordinator_among(near.chain([&self.name]), key)
            .unwrap_or(&self.name)
            .clone()
    }

    /// `holds` tells whether this node can supply what a query wants.
    pub fn receive(self: &Arc<Self>, SearchMessage { from, message }: SearchMessage, holds: bool) {
        self.step(|search, now| search.receive(from, message, holds, now));
    }

    pub(super) fn tick(self: &Arc<Self>) {
        self.step(Search::tick);
    }

    fn step(
        self: &Arc<Self>,
        event: impl FnOnce(&mut Search<ObjectRequest>, Duration) -> Vec<SearchAction<ObjectRequest>>,
    ) {
        // The clock is read under the lock, so that the search never sees it go back.
        let actions = event(&mut self.search.lock(), self.started.elapsed());
        for action in actions {
            match action {
                SearchAction::Finish { id, outcome } => drop(
                    self.asked
                        .lock()
                        .remove(&id)
                        .map(|asker| asker.send(outcome)),
                ),
                SearchAction::Send { to, message } => self.send(to, message),
            }
        }
    }

    fn send(self: &Arc<Self>, to: NodeName, message: Message<ObjectRequest>) {
        let (peers, url) = (self.clone(), self.url_of(&to));
        tokio::spawn(async move {
            let letter = SearchMessage {
                from: peers.name.clone(),
                message,
            };
            if let Some(url) = url {
                peers.metrics.query_messages.inc();
                if peers
                    .caller
                    .call::<()>(&url, route::SEARCH, &letter, MESSAGE_TIMEOUT)
                    .await
                    .is_ok()
                {
                    return;
                }
            }
            peers.step(|search, _| search.undelivered(&to, &letter.message));
        });
    }
}
