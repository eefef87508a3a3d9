//! Under the budget placement, remembers the request that fetches each block that may be pinned.

use foldhash::HashMap;
use http::header::HOST;
use http::{HeaderMap, HeaderValue};

use super::blocks::BlockRange;
use crate::fetch::CacheRequest;
use crate::http_cache::{Key, Span};
use crate::overlay::placement::Block;
use crate::store::Object;

/// The memory limit for remembered requests. A block without one can still be pinned, but is stored
/// only once a viewer has requested it.
const MAX_BYTES: usize = 16 << 20;
/// The estimated memory of one remembered request, apart from its target and Vary key.
const REQUEST_OVERHEAD: usize = 400;

/// The request that fetches a block. Of the viewer's request headers, it has only `Host` and those
/// that select the variant.
pub struct BlockRequest {
    pub target: String,
    pub headers: HeaderMap,
    pub span: Span,
}

/// The remembered requests, and the pinned blocks that they may have to fetch.
#[derive(Default)]
pub(super) struct BlockRequests {
    by_block: HashMap<Block, Entry>,
    /// The sum of the entries' sizes. An entry that is taken out counts until the next `retain`.
    bytes: usize,
    /// The blocks that the last plan pinned, and that have not yet been checked for missing bytes.
    pub unfetched: Vec<Block>,
}

/// A remembered request, with the memory that it takes.
struct Entry {
    request: BlockRequest,
    size: usize,
}

impl BlockRequests {
    /// Remembers how to fetch the range of a block that a viewer has read.
    pub fn record(&mut self, range: &BlockRange, request: &CacheRequest, object: &Object) {
        let block = range.info.block;
        let is_known = self
            .get(block)
            .is_some_and(|known| known.span == range.span);
        if is_known || self.bytes > MAX_BYTES {
            return;
        }
        let vary_key = &object.head().vary_key;
        let target = object.key.target().to_owned();
        // The origin may need a query parameter that the cache key leaves out.
        if Key::plain(request.target.as_str()).target() != target {
            return;
        }
        let mut headers = vary_key.minimal_request();
        // The value is copied, since a clone would keep the whole request's buffer alive.
        if let Some(host) = request.headers.get(HOST)
            && let Ok(host) = HeaderValue::from_bytes(host.as_bytes())
        {
            headers.append(HOST, host);
        }
        let size = REQUEST_OVERHEAD + target.len() + vary_key.weight();
        let request = BlockRequest {
            target,
            headers,
            span: range.span.clone(),
        };
        self.bytes += size;
        if let Some(replaced) = self.by_block.insert(block, Entry { request, size }) {
            self.bytes -= replaced.size;
        }
    }

    pub fn get(&self, block: Block) -> Option<&BlockRequest> {
        self.by_block.get(&block).map(|entry| &entry.request)
    }

    pub fn take(&mut self, block: Block) -> Option<BlockRequest> {
        self.by_block.remove(&block).map(|entry| entry.request)
    }

    /// Forgets the requests of all blocks but those that `is_wanted` accepts.
    pub fn retain(&mut self, is_wanted: impl Fn(Block) -> bool) {
        self.by_block.retain(|&block, _| is_wanted(block));
        self.bytes = self.by_block.values().map(|entry| entry.size).sum();
    }
}
