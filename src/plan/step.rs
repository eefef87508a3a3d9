//! The planner's input and output: an [`Event`] goes in, and a [`Step`] comes out.

use std::fmt;
use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};

use super::error::{BodyError, FetchError, PeerError};
use super::reason::Reason;
use crate::eviction::Worth;
use crate::http_cache::{BodyRange, Head, NoCacheReason, Span, Timing, Version, WantedCopy};
use crate::overlay::pool::{Forwarded, Observation};
use crate::overlay::{NodeName, QueryId, QueryMode, QueryOutcome, QueryParams, QueryTarget};
use crate::telemetry::Causes;

/// Something that has happened to a miss.
pub enum Event {
    /// A request found no usable response in the store. Only a request that others wait on may use
    /// peers, so that a node sends one query for each key.
    NeedHeaders {
        is_leader: bool,
    },
    /// A fill needs these bytes of a stored object, and no body is bringing them.
    NeedBytes {
        missing: Span,
        /// The disk's index lists the first slice.
        is_on_disk: bool,
    },
    DiskFailed(FetchError),
    QueryEnded(QueryOutcome),
    PeerResponded(Box<PeerHead>),
    /// The key's home sent the origin's response to this request, which may not be stored.
    PeerPassed(PeerPass),
    PeerFailed(PeerError),
    OriginResponded(OriginHead),
    OriginFailed(FetchError),
    /// [`Action::Store`] is done, and the facts now show the new object.
    Stored,
    /// An accepted body ended early, at this offset in the object.
    BodyFailed {
        error: BodyError,
        position: u64,
    },
}

/// The status and headers of an origin's response. The driver keeps the body until the planner has decided.
pub struct OriginHead {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub timing: Timing,
    /// It is a 401 or 403 to a request that carried the route's own credentials.
    pub refuses_node: bool,
    /// Random. It names the version if the response has no validator.
    pub id: [u8; 16],
}

/// What a peer says of its copy before it sends the bytes.
pub struct PeerHead {
    pub head: Head,
    pub version: Version,
    pub body_range: BodyRange,
    /// When the peer was asked. The head's age counts as of then.
    pub requested: SystemTime,
    /// A purge that only this node has applied covers the copy.
    pub is_purged_here: bool,
    /// Present if the peer answered as the key's home, and so has checked that its copy is fresh.
    pub home: Option<HomeResult>,
}

/// Where a home got what it sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum HomeResult {
    /// From its cache, a peer, or a fetch that had begun for another request.
    Hit,
    /// From the origin, for this request.
    Miss,
}

/// The status and headers of a response that a home could not store.
pub struct PeerPass {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub why: NoCacheReason,
    pub received: SystemTime,
}

/// An action, with why it was chosen.
pub struct Step {
    pub action: Action,
    pub reason: Reason,
    /// Details of a fallback, for the log.
    pub cause: Option<String>,
    /// Under `pool`, what the last step gained or lost.
    pub observation: Option<Observation>,
}

/// What the driver is to do. After a read, a request, a retry, an append or a store, it reports
/// the next event, unless the fill has nothing more to write. The other actions end the miss.
pub enum Action {
    /// Read the next slice from the disk.
    ReadDisk,
    /// Ask the cluster who has the bytes.
    Query(PeerQuery),
    FetchFromPeer(PeerRequest),
    FetchFromOrigin(OriginRequest),
    /// Wait this long, and then say again what is missing.
    Retry(Duration),
    /// Make the response that just arrived a new object, in place of the stored copy.
    Store(Box<NewObject>),

    /// Serve the viewer from the object that was just stored.
    Serve,
    /// Give the stored copy a new head, and any bytes that came with it, and serve the viewer from it.
    Refresh {
        head: Box<Head>,
        body: Option<BodySpans>,
    },
    /// Serve the stored bytes under a head that is for this viewer alone.
    ServeWithPrivateHead(Box<Head>),
    /// Continue the fill with the body that just arrived.
    Append(Append),
    /// Give the viewer a response that is not stored.
    Pass(Box<Pass>),
    GiveUp(FetchError),
}

/// A query along the tree, together with a lease request to the key's coordinator.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerQuery {
    pub span: Span,
    pub copy: WantedCopy,
    pub scope: QueryScope,
    /// `None` for the one that the key hashes to, among the nodes that can answer within `deadline`.
    pub coordinator: Option<NodeName>,
    /// If set, only a lease that was granted within this time is of use.
    pub checked_within: Option<Duration>,
    /// The peers that have already failed this fetch.
    pub excluded: Vec<NodeName>,
    /// The time for the whole search.
    pub deadline: Duration,
    /// What is left of that time.
    pub timeout: Duration,
}

/// How far along the tree a query goes.
#[derive(Clone, Debug, PartialEq)]
pub enum QueryScope {
    /// As far as `--query` says.
    Tree,
    /// Toward these nodes.
    Holders(Vec<NodeName>),
    /// Nowhere: it is a lease request alone.
    Lease,
}

impl PeerQuery {
    /// The query for the key with this fingerprint. `hashed` gives the coordinator if none is named.
    pub fn into_params<W>(
        self,
        id: QueryId,
        key: u64,
        request: W,
        mode: QueryMode,
        hashed: impl FnOnce() -> NodeName,
    ) -> QueryParams<W> {
        let (mode, holders) = match self.scope {
            QueryScope::Tree => (Some(mode), Vec::new()),
            QueryScope::Holders(holders) => (Some(mode), holders),
            QueryScope::Lease => (None, Vec::new()),
        };
        let target = QueryTarget {
            key,
            span: self.span,
            within_ms: self.checked_within.map(|within| within.as_millis() as u64),
            excluded: self.excluded,
        };
        QueryParams {
            id,
            target,
            request,
            mode,
            holders,
            coordinator: self.coordinator.unwrap_or_else(hashed),
            timeout: self.timeout,
        }
    }
}

/// A request for one peer's copy.
#[derive(Clone, Debug, PartialEq)]
pub struct PeerRequest {
    pub peer: NodeName,
    pub span: Span,
    pub copy: WantedCopy,
    pub role: PeerRole,
    /// What this node's own copy of those bytes will be worth.
    pub worth: Worth,
}

/// What a peer is asked as.
#[derive(Clone, Debug, PartialEq)]
pub enum PeerRole {
    /// It is to send only what it has, or is getting from the origin.
    Holder,
    /// A holder that a placement's directory named. It sends its head even if that is stale.
    Owner,
    /// It is to fetch what it lacks.
    Home {
        forwarded: Forwarded,
        /// It gets the viewer's own range and conditions, so its response suits the viewer even if
        /// that cannot be stored. Otherwise it gets a request for the span.
        is_viewers_request: bool,
    },
}

/// A request to the origin on behalf of every viewer.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct OriginRequest {
    /// `None` for the whole object.
    pub range: Option<Span>,
    /// Send the stored copy's validators.
    pub is_conditional: bool,
    /// The fill is to stop at this offset, because another node is fetching what follows.
    pub fill_until: Option<u64>,
}

/// A response that may be stored.
pub struct NewObject {
    pub head: Head,
    pub version: Version,
    pub body_range: BodyRange,
    /// `None` if only the head is to be stored.
    pub body: Option<BodySpans>,
    /// It answered a HEAD request, and has no validator to fetch its bytes by.
    pub is_head_only: bool,
    pub ranges_work: bool,
}

/// Where the body of an object's first response belongs.
pub struct BodySpans {
    /// The bytes of the object that the body holds.
    pub received: Span,
    /// Those of them that are to be stored.
    pub kept: Span,
    /// The end of the range that was asked for, if the response states no length. A body that ends
    /// just there may be only that range.
    pub doubted_end: Option<u64>,
}

/// A response that continues the object being filled.
#[derive(Debug, Default, PartialEq)]
pub struct Append {
    /// Where its body lies in the object.
    pub span: Span,
    /// The object's length, if a peer has told it.
    pub length: Option<u64>,
    /// The origin sent the whole object, although only a part was missing.
    pub is_range_ignored: bool,
    /// The bytes were fetched with credentials, so the object must be revalidated for each viewer from now on.
    pub must_restrict: bool,
}

/// How to answer a request without storing.
pub struct Pass {
    pub why: NoCacheReason,
    /// The status and headers to send with these bytes of the body that just arrived. `None` if that
    /// response is of no use: the viewer's request then goes to the origin unchanged.
    pub response: Option<(StatusCode, HeaderMap, Span)>,
    /// The origin now says private or no-store. The stale copy must go, so that stale-while-revalidate
    /// and stale-if-error cannot serve it.
    pub drops_stale_copy: bool,
}

impl Step {
    pub(super) fn new(action: Action, reason: impl Into<Reason>) -> Self {
        Self {
            action,
            reason: reason.into(),
            cause: None,
            observation: None,
        }
    }

    pub(super) fn give_up(error: impl Into<FetchError>) -> Self {
        let error = error.into();
        let cause = Causes(&error).to_string();
        Self::new(Action::GiveUp(error.clone()), Reason::Failed(error.kind)).because(cause)
    }

    /// Sends the viewer's request to the origin unchanged, since the cache cannot use the origin's ranges.
    pub(super) fn pass_unchanged(reason: impl Into<Reason>) -> Self {
        let pass = Pass {
            why: NoCacheReason::BodyRange,
            response: None,
            drops_stale_copy: false,
        };
        Self::new(Action::Pass(Box::new(pass)), reason)
    }

    pub(super) fn because(self, cause: impl fmt::Display) -> Self {
        Self {
            cause: Some(cause.to_string()),
            ..self
        }
    }
}

/// Shows a span as a Range header would.
struct Bytes<'a>(&'a Span);

impl fmt::Display for Bytes<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.end {
            u64::MAX => write!(f, "bytes {}-", self.0.start),
            end => write!(f, "bytes {}-{}", self.0.start, end.saturating_sub(1)),
        }
    }
}

/// For the debug log. It shows no header, since one may hold a secret.
impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ReadDisk => write!(f, "read the disk"),
            Self::Query(query) if query.scope == QueryScope::Lease => {
                write!(f, "ask for a lease on {}", Bytes(&query.span))
            }
            Self::Query(query) => write!(f, "query the cluster for {}", Bytes(&query.span)),
            Self::FetchFromPeer(request) => write!(
                f,
                "fetch {} from peer {}",
                Bytes(&request.span),
                request.peer
            ),
            Self::FetchFromOrigin(request) => {
                let verb = if request.is_conditional {
                    "revalidate"
                } else {
                    "fetch"
                };
                match &request.range {
                    Some(range) => write!(f, "{verb} {} at the origin", Bytes(range)),
                    None => write!(f, "{verb} the whole object at the origin"),
                }
            }
            Self::Retry(Duration::ZERO) => write!(f, "retry"),
            Self::Retry(pause) => write!(f, "retry in {pause:?}"),
            Self::Store(object) if object.body.is_some() => {
                write!(f, "store {}", Bytes(&object.body_range.span))
            }
            Self::Store(_) => write!(f, "store the headers"),
            Self::Serve => write!(f, "serve the new object"),
            Self::Refresh { .. } => write!(f, "refresh the stored copy"),
            Self::ServeWithPrivateHead(_) => {
                write!(f, "serve the stored copy with this viewer's headers")
            }
            Self::Append(append) => write!(f, "append {}", Bytes(&append.span)),
            Self::Pass(pass) if pass.response.is_some() => {
                write!(f, "pass the response without storing it")
            }
            Self::Pass(_) => write!(f, "pass the request to the origin unchanged"),
            Self::GiveUp(_) => write!(f, "give up"),
        }
    }
}
