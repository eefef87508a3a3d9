//! The outcomes that metrics count, each with the one word that names it everywhere.

/// A closed set of label values.
pub trait Label: Copy + 'static {
    /// In the order of [`Self::position`].
    const ALL: &[Self];
    fn label(self) -> &'static str;
    fn position(self) -> usize;
}

macro_rules! labels {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$about])* $variant,)+
        }

        impl Label for $name {
            const ALL: &[Self] = &[$(Self::$variant,)+];

            fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }

            fn position(self) -> usize {
                self as usize
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.label())
            }
        }
    };
}
pub(super) use labels;

labels! {
    /// Where bytes came from.
    Source {
        Memory = "memory",
        Disk = "disk",
        Peer = "peer",
        Origin = "origin",
    }
}

labels! {
    /// How a viewer's request was answered.
    Outcome {
        Hit = "hit",
        /// From the cache, past its lifetime, as the origin or the viewer allows.
        Stale = "stale",
        /// From the cache, after the origin or a peer confirmed it.
        Revalidated = "revalidated",
        /// The headers were here, but some of the bytes were not.
        Partial = "partial",
        Miss = "miss",
        /// Proxied and not stored.
        Pass = "pass",
        /// A CORS preflight that the node answered.
        Preflight = "preflight",
        /// A redirect or a fixed response of the node's own.
        Fixed = "fixed",
        /// Refused by this node, or failed upstream.
        Error = "error",
    }
}

labels! {
    /// How a query to the cluster ended.
    QueryResult {
        Offered = "offered",
        /// The coordinator named a node that is fetching it or lately did.
        Referred = "referred",
        Declined = "declined",
        TimedOut = "timed-out",
    }
}

labels! {
    /// What went wrong with the disk.
    DiskFault {
        Read = "read",
        Write = "write",
        /// An operation took so long that the disk was passed over.
        Slow = "slow",
    }
}

labels! {
    /// The first digit of a status.
    StatusClass {
        Informational = "1xx",
        Success = "2xx",
        Redirect = "3xx",
        ClientError = "4xx",
        ServerError = "5xx",
    }
}

labels! {
    /// The part of an eviction policy that an entry is in.
    List {
        /// Protected, having proved popular.
        Hot = "hot",
        Cold = "cold",
    }
}

labels! {
    /// What became of bytes that were fetched ahead.
    PrefetchResult {
        Used = "used",
        Wasted = "wasted",
    }
}

labels! {
    /// Whether the node that a placement's directory named had the bytes.
    OwnerResult {
        Right = "right",
        Wrong = "wrong",
    }
}

labels! {
    /// How a fetch from a key's home ended.
    HomeFetchResult {
        Hit = "hit",
        /// The home asked the origin.
        Miss = "miss",
        Declined = "declined",
        Failed = "failed",
    }
}

impl StatusClass {
    pub fn of(status: u16) -> Self {
        Self::ALL[usize::from(status / 100).clamp(1, 5) - 1]
    }
}
