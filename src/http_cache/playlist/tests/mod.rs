//! Whole playlists, and what is read from each.

mod dash;
mod hls;
