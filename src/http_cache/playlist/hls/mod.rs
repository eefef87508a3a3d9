//! HLS playlists (RFC 8216 and its second edition, 8216bis), read as leniently as players do.

mod lines;
mod listed;
mod reader;
mod variables;

pub(super) use self::reader::read;
