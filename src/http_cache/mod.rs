//! The HTTP rules of a shared cache (RFC 9110 and 9111) as pure functions: no sockets, and the
//! time is an argument.

mod body_range;
mod checksums;
pub mod cluster_purge;
mod conditional;
mod directives;
mod etag;
mod expiring;
pub mod forwarding;
mod freshness;
#[cfg(test)]
mod fuzzing;
#[cfg(test)]
pub mod golden;
mod growth;
mod head;
mod header_set;
mod headers;
mod key;
mod lifetimes;
mod location;
mod negotiation;
mod placeholders;
pub mod playlist;
mod playlist_type;
mod purge;
mod purge_list;
mod purge_log;
mod range;
mod range_outcome;
pub mod redirect;
mod routing;
pub mod signing;
mod slicing;
mod storable;
#[cfg(test)]
pub mod testing;
mod vary;
mod version;
mod visibility;
mod warming;

pub use body_range::BodyRange;
pub use checksums::remove_checksums;
pub use directives::RequestDirectives;
pub use expiring::{has_signed_cookie, is_signed, may_expire};
pub use freshness::{SETTLING_TIME, Timing, Usability, may_be_unfinished};
pub use growth::may_have_outgrown;
pub use head::{Head, SerializedHead};
pub use header_set::HeaderSet;
pub use headers::{SerializedHeaders, content_length, members, remove_where};
pub use key::{Key, KeyPolicy, is_blocking_reload, short_digest};
pub use lifetimes::Lifetimes;
pub use location::OriginNames;
pub use negotiation::{Coding, is_compressible};
pub use placeholders::{RequestValues, Rewrite};
pub use purge::{Purge, Rule};
pub use purge_list::{MAX_RULES, PurgeList, PurgeMode, PurgeSeq};
pub use purge_log::{Continuity, Cursor, PurgeLog, Tail};
pub use range::{RangeSpec, Span, content_range, parse_content_range, parse_range, range_header};
pub use range_outcome::{RangeOutcome, select};
pub use routing::{
    PathMatcher, Router, has_parent_segment, host_name, other_reading, without_final_slash,
};
pub use slicing::{SliceIndex, Slicing};
pub use storable::{NoCacheReason, is_transient_error, no_cache_reason, retry_after};
pub use vary::VaryKey;
pub use version::{Version, WantedCopy};
pub use visibility::{Coverage, Visibility, is_error, may_hold_credential};
pub use warming::warming_headers;
