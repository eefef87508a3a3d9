//! Fetches what no viewer has requested yet: the next segments of a stream, the URLs that an
//! operator names, and the blocks that budget placement pins.

mod ahead;
mod pinned;
mod playlist;
mod request;
mod warm;
