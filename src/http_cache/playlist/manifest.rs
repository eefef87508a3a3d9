//! What reading a playlist yields: the URLs that it refers to, and those that were left out.

use std::collections::{BTreeMap, BTreeSet};

use super::live_template::LiveTemplate;
use super::segment::SegmentRef;

/// The values of HLS variables, by name.
pub type Variables = BTreeMap<String, String>;

/// The URLs that an HLS playlist or a DASH manifest refers to.
#[derive(Debug, Default, PartialEq)]
pub struct Manifest {
    /// Further HLS playlists.
    pub playlists: Vec<SegmentRef>,
    /// The variables that those playlists may import.
    pub variables: Variables,
    /// Whether this playlist imports a variable that it was not given.
    pub lacks_imports: bool,
    /// Initialisation segments, index files, session data, and tracks that are a single file.
    pub others: Vec<SegmentRef>,
    /// The segments of each track, in the order in which they play.
    pub tracks: Vec<Vec<SegmentRef>>,
    /// For look-ahead, the parts of a low-latency HLS playlist in order, and then its preload hint.
    pub parts: Vec<SegmentRef>,
    /// For look-ahead, the live DASH tracks whose segments appear by the clock.
    pub live_templates: Vec<LiveTemplate>,
    /// Where the `sidx` box is in each track that is a single file.
    pub indexes: Vec<SegmentRef>,
    /// The host and port of the other servers that it names.
    pub authorities: BTreeSet<String>,
    pub is_live: bool,
    /// How many references were left out.
    pub skipped: usize,
    /// The first of them.
    pub skips: Vec<Skip>,
}

/// Something that a player would fetch, and that is not in the [`Manifest`].
#[derive(Debug, PartialEq)]
pub struct Skip {
    /// The URL or, if there is none, the playlist's own words for it.
    pub url: String,
    pub reason: SkipReason,
}

/// Why a reference was left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SkipReason {
    #[error("it is on a host that this node does not serve")]
    ForeignHost,
    #[error("it is not a valid HTTP URL")]
    InvalidUrl,
    #[error("its byte range is empty")]
    EmptyRange,
    #[error("it and all after it are past the limits of one playlist (50,000 URLs, 4 MiB)")]
    OverLimit,
    #[error("it uses a variable that is not defined")]
    UndefinedVariable,
    #[error("the playlist is a delta update, which leaves out its older segments")]
    DeltaUpdate,
    #[error("it is a list of interstitials, which only a player resolves")]
    AssetList,
    #[error("it is a remote element (xlink), which only a player resolves")]
    RemoteElement,
    #[error("its template has an identifier that is unknown or has no value")]
    InvalidTemplate,
    #[error("its timescale, duration or timeline is not valid")]
    InvalidTiming,
    #[error("the manifest does not tell how many segments there are")]
    UnknownLength,
    #[error("it has no segments within its period")]
    NoSegments,
}

/// Why a body could not be read as a playlist.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("it is neither an HLS playlist nor a DASH manifest")]
    UnknownFormat,
    #[error("the playlist is over 4 MiB")]
    TooLarge,
    #[error("the playlist is not valid gzip")]
    BadGzip,
    #[error("the manifest is not valid XML: {0}")]
    BadXml(String),
    #[error("the playlist's own URL is not valid")]
    BadUrl,
    #[error("the playlist could not be fetched to its end")]
    Incomplete,
}
