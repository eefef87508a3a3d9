//! Binds the peer port.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use super::hops::HopMeter;
use crate::config::{NodeSettings, Secrets};
use crate::wire::{Keys, listen, tls};

/// The peer port's TCP and UDP sockets, bound but not yet served.
pub struct PeerPort {
    pub listener: TcpListener,
    pub address: SocketAddr,
    pub hops: HopMeter,
    pub tls: Option<TlsAcceptor>,
    pub keys: Keys,
}

impl PeerPort {
    /// Returns `None` for a node without a manager.
    pub fn bind(settings: &NodeSettings, secrets: &Secrets) -> Result<Option<Self>> {
        if settings.cluster.manager.is_empty() {
            return Ok(None);
        }
        let wanted = settings.cluster.peer_listen;
        let bind = || {
            let listener = listen(wanted, "--peer-listen")?;
            let address = listener.local_addr()?;
            let hops = HopMeter::bind(address)
                .with_context(|| format!("cannot listen on {address}, UDP (--peer-listen)"))?;
            anyhow::Ok((listener, address, hops))
        };
        // A port that is free for TCP may be taken for UDP.
        let (listener, address, hops) = match bind() {
            Err(_) if wanted.port() == 0 => bind()?,
            bound => bound?,
        };
        Ok(Some(Self {
            listener,
            address,
            hops,
            tls: tls::cluster_acceptor(&settings.security)?,
            keys: Keys::new(&secrets.cluster),
        }))
    }
}
