//! Why a fetch failed: what went wrong, whose fault it is, and the underlying cause.

use std::error::Error;
use std::fmt;
use std::sync::Arc;

use http::StatusCode;

use crate::overlay::NodeName;

/// Why no more bytes may be fetched into a stored object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalidation {
    #[error("the object was purged")]
    Purged,
    #[error("the object changed at the origin")]
    Replaced,
    /// RFC 9111 §4.4.
    #[error("a PUT, POST or DELETE invalidated the object")]
    Modified,
    #[error("the origin sent more than the range that it stated")]
    Overrun,
    #[error("the object has no validator, and its response ended before the first byte")]
    Unverifiable,
}

/// What went wrong, named by the side at fault. A viewer may be shown this text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ErrorKind {
    #[error("the origin cannot be reached")]
    OriginUnreachable,
    #[error("the origin did not accept a connection in time")]
    OriginConnectTimeout,
    #[error("the origin's response is cut or malformed")]
    OriginBroken,
    #[error("the origin did not answer in time")]
    OriginTimeout,
    #[error("the origin answered {0}")]
    OriginStatus(StatusCode),
    #[error("the origin failed to send the rest of the object")]
    OriginResumesFailed,
    /// A 401 or 403 for later bytes. Another viewer of the object may still be allowed.
    #[error("the origin refused the viewer who was fetching the object")]
    OriginRefused,
    /// A 404, 410 or redirect for later bytes. Some origins refuse a viewer in that way.
    #[error("the origin no longer has the object")]
    OriginGone,
    #[error("the origin's redirects do not end")]
    TooManyRedirects,
    /// The route's own credentials have expired or are wrong.
    #[error("the origin refused this node's credentials")]
    CredentialsRefused,
    #[error("{0}")]
    Invalidated(Invalidation),
    #[error("the request's body was cut or malformed")]
    ViewerUpload,
    #[error("the request's body is larger than this route allows")]
    UploadTooLarge,
    #[error("this node has too many requests open to origins")]
    Overloaded,
    /// Such as running out of memory or of file descriptors.
    #[error("this node failed; its log has the cause")]
    Local,
    /// The fill stopped before this slice without failing. Another fill may bring it.
    #[error("the fill stopped")]
    Abandoned,
}

/// A failed fetch. It is cheap to clone, because all who waited for the fetch get it.
#[derive(Clone, Debug)]
pub struct FetchError {
    pub kind: ErrorKind,
    /// For the log only: it may name addresses that viewers must not learn.
    cause: Option<Arc<dyn Error + Send + Sync>>,
}

impl FetchError {
    pub fn new(kind: ErrorKind, cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self {
            kind,
            cause: Some(cause.into().into()),
        }
    }

    pub fn local(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self::new(ErrorKind::Local, cause)
    }
}

impl From<ErrorKind> for FetchError {
    fn from(kind: ErrorKind) -> Self {
        Self { kind, cause: None }
    }
}

impl From<Invalidation> for FetchError {
    fn from(invalidation: Invalidation) -> Self {
        ErrorKind::Invalidated(invalidation).into()
    }
}

impl fmt::Display for FetchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.kind.fmt(f)
    }
}

impl Error for FetchError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.cause.as_deref()?)
    }
}

impl ErrorKind {
    /// Its word in logs.
    pub fn label(self) -> &'static str {
        match self {
            Self::OriginUnreachable => "origin-unreachable",
            Self::OriginConnectTimeout | Self::OriginTimeout => "origin-timeout",
            Self::OriginBroken | Self::OriginResumesFailed => "origin-broken",
            Self::OriginStatus(_) => "origin-error",
            Self::OriginRefused => "origin-refused",
            Self::OriginGone => "replaced",
            Self::TooManyRedirects => "too-many-redirects",
            Self::CredentialsRefused => "credentials-refused",
            Self::Invalidated(Invalidation::Purged) => "purged",
            Self::Invalidated(Invalidation::Replaced) => "replaced",
            Self::Invalidated(Invalidation::Modified) => "invalidated",
            Self::Invalidated(Invalidation::Overrun) => "invalid-range",
            Self::Invalidated(Invalidation::Unverifiable) => "no-validator",
            Self::Overloaded => "overloaded",
            Self::ViewerUpload => "upload-broken",
            Self::UploadTooLarge => "upload-too-large",
            Self::Local | Self::Abandoned => "local-error",
        }
    }

    /// For the error of a request: whether it counts against the origin.
    pub fn is_origins_fault(self) -> bool {
        !matches!(
            self,
            Self::Local | Self::Overloaded | Self::ViewerUpload | Self::UploadTooLarge
        )
    }

    /// Whether the origin might answer another viewer's request for the same bytes.
    pub fn may_be_personal(self) -> bool {
        matches!(self, Self::OriginRefused | Self::OriginGone)
    }

    /// Whether no byte of the request can have reached the origin.
    pub fn is_connect_error(self) -> bool {
        matches!(self, Self::OriginUnreachable | Self::OriginConnectTimeout)
    }
}

/// How a peer failed to give bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PeerErrorKind {
    /// It works, and does not have the bytes, or has no more of them.
    Miss,
    /// It is alive, and its own fetch or its link is too slow.
    Slow,
    /// It will not act as the key's home just now, and may have named a node that will.
    Declined(Option<NodeName>),
    /// It cannot be reached, timed out or sent something invalid. It is ejected for a while.
    Failed,
}

/// A fetch from a peer that brought nothing, or stopped short.
#[derive(Clone, Debug, thiserror::Error)]
#[error("peer {peer}: {cause}")]
pub struct PeerError {
    pub peer: NodeName,
    pub kind: PeerErrorKind,
    pub cause: String,
}

/// Why an upstream body ended before its last byte.
#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error(transparent)]
    Peer(PeerError),
    #[error(transparent)]
    Other(FetchError),
}

impl From<BodyError> for FetchError {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::Peer(error) => Self::local(error),
            BodyError::Other(error) => error,
        }
    }
}
