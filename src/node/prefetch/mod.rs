//! Fetches what no viewer has requested yet: the next segments of a stream, the URLs that an
//! operator names, and the blocks that budget placement pins.

mod ahead;
mod hosts;
mod index;
mod learn;
mod listing;
mod order;
mod pinned;
mod playlist;
mod request;
mod segment;
mod share;
mod warm;
