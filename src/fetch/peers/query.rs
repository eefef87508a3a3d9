//! Drives `overlay::Search` with real messages and the real clock.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::timeout;

use super::state::Peers;
use crate::overlay::{
    Message, NodeName, QueryId, QueryOutcome, Search, SearchAction, can_coordinate,
    coordinator_among,
};
use crate::plan::{PeerQuery, QueryScope};
use crate::support::spawn;
use crate::telemetry::QueryResult;
use crate::wire::{ObjectRequest, SearchMessage, route};

const MESSAGE_TIMEOUT: Duration = Duration::from_secs(2);

impl Peers {
    /// Asks the cluster who has what `request` names.
    pub(in crate::fetch) async fn query(
        self: &Arc<Self>,
        query: PeerQuery,
        request: ObjectRequest,
    ) -> QueryOutcome {
        let key = request.key.fingerprint();
        let PeerQuery {
            deadline,
            timeout: time_left,
            ..
        } = query;
        let until = query.span.end;
        let is_own_lease =
            query.scope == QueryScope::Lease && query.coordinator.as_ref() == Some(&self.name);
        let id = QueryId(rand::random());
        let mut params = query.into_params(id, key, request, self.settings.query, || {
            self.coordinator(key, deadline)
        });
        params.target.excluded.extend(self.links.ejected());
        let (finish, mut finished) = oneshot::channel();
        self.open_queries.lock().insert(params.id, finish);
        self.step(|search, now| search.start_query(params, now));
        let outcome = match timeout(time_left, &mut finished).await {
            Ok(outcome) => outcome.ok(),
            Err(_) => {
                // The search then ends the query with what the coordinator has said so far.
                self.tick();
                finished.try_recv().ok()
            }
        };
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
        if !is_own_lease {
            self.metrics.queries[result].inc();
        }
        outcome
    }

    /// A key's coordinator, among the nodes that can answer within the deadline. One that has not been
    /// measured counts as near.
    fn coordinator(&self, key: u64, deadline: Duration) -> NodeName {
        let view = self.view();
        let is_near = |name: &NodeName| {
            self.links
                .round_trip(name)
                .is_none_or(|rtt| can_coordinate(rtt, deadline))
        };
        let near = view
            .others
            .keys()
            .filter(|name| is_near(name) && !self.links.is_ejected(name));
        coordinator_among(near.chain([&self.name]), key)
            .unwrap_or(&self.name)
            .clone()
    }

    /// `holds` tells whether this node has what a query asks for.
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
                SearchAction::Finish { id, outcome } => {
                    if let Some(finish) = self.open_queries.lock().remove(&id) {
                        let _ = finish.send(outcome);
                    }
                }
                SearchAction::Send { to, message } => {
                    spawn(self.clone().send(to, message));
                }
            }
        }
    }

    async fn send(self: Arc<Self>, to: NodeName, message: Message<ObjectRequest>) {
        if self.url_of(&to).is_ok() {
            self.metrics.query_messages.inc();
        }
        let message = SearchMessage {
            from: self.name.clone(),
            message,
        };
        if self
            .call::<()>(&to, route::SEARCH, &message, MESSAGE_TIMEOUT)
            .await
            .is_none()
        {
            self.step(|search, _| search.undelivered(&to, &message.message));
        }
    }
}
