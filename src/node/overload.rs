//! Sheds load before the process runs out of memory. Eviction enforces `--memory`, but cannot free
//! the slices that transfers are holding.

use http::header::RETRY_AFTER;
use http::{HeaderValue, StatusCode};

use super::proxy_response::ProxyResponse;
use super::state::Node;

impl Node {
    /// Returns a 503 if memory use is above `--max-memory` even after eviction. Called for requests
    /// that may need more memory.
    pub(super) fn shed(&self) -> Option<ProxyResponse> {
        if !self
            .fetcher
            .store
            .memory
            .exceeds_after_eviction(self.max_memory)
        {
            return None;
        }
        self.metrics.requests_shed.inc();
        let mut response = ProxyResponse::rejection(
            StatusCode::SERVICE_UNAVAILABLE,
            "slow transfers hold all of --max-memory",
        );
        response
            .headers
            .insert(RETRY_AFTER, HeaderValue::from_static("1"));
        Some(*response)
    }
}
