//! Under the budget placement, the request that fetches each block that may be pinned.

use foldhash::HashMap;
use http::HeaderMap;
use http::header::HOST;

use super::blocks::BlockRange;
use crate::fetch::CacheRequest;
use crate::http_cache::{Key, Span};
use crate::overlay::placement::Block;
use crate::store::Object;

/// A block without an address is pinned all the same, once a viewer has brought it.
const MAX_ADDRESS_BYTES: usize = 16 << 20;
const ADDRESS_OVERHEAD: usize = 400;

/// How to ask for a block. It has nothing of a viewer's but the host and what chooses the variant.
pub struct BlockRequest {
    pub target: String,
    pub headers: HeaderMap,
    pub span: Span,
}

#[derive(Default)]
pub(super) struct Addresses {
    pub known: HashMap<Block, (BlockRequest, usize)>,
    pub bytes: usize,
    pub unfetched: Vec<Block>,
}

impl Addresses {
    pub fn note(&mut self, block_range: &BlockRange, request: &CacheRequest, object: &Object) {
        let is_known = self
            .known
            .get(&block_range.info.block)
            .is_some_and(|(address, _)| address.span == block_range.span);
        if is_known || self.bytes > MAX_ADDRESS_BYTES {
            return;
        }
        let (vary_key, target) = (&object.head().vary_key, object.key.target().to_owned());
        // The origin may need a parameter that the key leaves out.
        if Key::plain(request.target.as_str()).target() != target {
            return;
        }
        let mut headers = vary_key.minimal_request();
        // Copied, since a header shares the buffer that its whole request was read into.
        headers.extend(
            request
                .headers
                .get(HOST)
                .and_then(|host| Some((HOST, host.as_bytes().try_into().ok()?))),
        );
        let weight = ADDRESS_OVERHEAD + target.len() + vary_key.weight();
        let replaced = self.known.insert(
            block_range.info.block,
            (
                BlockRequest {
                    target,
                    headers,
                    span: block_range.span.clone(),
                },
                weight,
            ),
        );
        self.bytes = self.bytes + weight - replaced.map_or(0, |(_, weight)| weight);
    }
}
