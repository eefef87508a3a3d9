//! Advances a simulated cluster through its warm-up and measurement, event by event.

use std::time::Duration;

use super::cluster::Cluster;
use super::node::Event;
use super::report::{Counts, Report};
use super::scheme::Upstream;
use crate::config::{PlacementMode, QueryMode};
use crate::sim::Request;

impl Cluster<'_> {
    /// Ends the warm-up, and begins to measure.
    pub fn begin(&mut self) {
        self.run_until(Duration::MAX);
        self.links.reset();
        self.counts = Counts::default();
        self.measuring_since = Some(self.now());
        if self.rules.upstream == Upstream::Search(QueryMode::Summaries) {
            if self.rules.placement == PlacementMode::Pool {
                self.begin_pings();
            } else {
                self.begin_gossip();
            }
        }
    }

    /// Ends the measurement, lets the outstanding requests complete, and reports.
    pub fn finish(mut self) -> Report {
        let duration = self.now() - self.measuring_since.take().unwrap_or_default();
        self.run_until(Duration::MAX);
        self.counts.report(duration, self.links.peak_use())
    }

    /// Handles a viewer's request to the node at `site`. Requests must come in order of time.
    pub fn view(&mut self, site: usize, request: Request) {
        self.run_until(request.time);
        self.events.now = request.time;
        self.counts.bytes += request.size;
        self.tick_placements();
        self.record_access(site, &request);
        if let Some(fill) = self.look_up(site, request, None) {
            fill.viewers.push(request.time);
        } else {
            self.counts.local_hits += 1;
            self.counts.first_byte_ms.push(0.0);
        }
    }

    fn run_until(&mut self, limit: Duration) {
        while let Some((site, event)) = self.events.next_until(limit) {
            match event {
                Event::Message { from, message } => self.handle_message(site, from, message),
                Event::QueryDeadline => self.tick_search(site),
                Event::Fetch {
                    from,
                    request,
                    role,
                } => self.handle_fetch(site, from, request, role),
                Event::PingTimer => self.ping(site),
                Event::FetchRefused { from, id } => self.handle_refusal(site, from, id),
                Event::Data { request, remaining } if remaining.is_empty() => {
                    self.finish_fill(site, request)
                }
                Event::Data { request, remaining } => self.cross_link(site, request, remaining),
                Event::SummaryTimer => self.send_summaries(site),
                Event::Summary {
                    from,
                    epoch,
                    summary,
                } => self.handle_summary(site, from, epoch, summary),
            }
        }
    }
}
