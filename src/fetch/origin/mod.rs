//! A route's origin: its servers, their health, and how requests are sent to them.

mod body;
mod checks;
mod client;
mod connection;
mod exchange;
mod health;
mod message;
mod redirect_hosts;
mod redirects;
mod responses;
mod route;
mod s3;
mod server;
mod shared;
mod upload;

pub(super) use body::{OriginBody, Received};
pub(super) use message::UpstreamRequest;
pub use route::Origin;
pub use shared::Origins;
