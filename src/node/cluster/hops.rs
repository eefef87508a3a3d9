//! Counts the hops from each peer, by how far the TTL of its signed datagram has fallen. Where UDP
//! is blocked, or on systems other than Linux, a link's weight is its delay alone.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::io::Interest;
use tokio::net::{UdpSocket, lookup_host};

use crate::fetch::Peers;
use crate::overlay::NodeName;
use crate::wire::{Verifier, route};

const INITIAL_TTL: u32 = 64;

/// The UDP socket that sends and receives the datagrams for counting hops.
pub struct HopMeter(UdpSocket);

impl HopMeter {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = std::net::UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        // Each option applies to one address family, so one of them may fail.
        let _ = socket.set_ttl(INITIAL_TTL);
        let _ = socket2::SockRef::from(&socket).set_unicast_hops_v6(INITIAL_TTL);
        system::enable_recv_ttl(&socket);
        Ok(Self(UdpSocket::from_std(socket)?))
    }

    /// Sends a datagram to a peer: a signature, a line break and this node's name.
    pub async fn send(&self, peers: &Peers, peer_url: &str) {
        let name = peers.name.as_str();
        let signature = peers
            .rpc
            .sign_datagram(peer_url, route::HOPS, name.as_bytes());
        let datagram = format!("{signature}\n{name}");
        let host = peer_url
            .split_once("://")
            .map_or(peer_url, |(_, host)| host);
        for address in lookup_host(host).await.into_iter().flatten() {
            if self.0.send_to(datagram.as_bytes(), address).await.is_ok() {
                return;
            }
        }
    }

    pub async fn listen(self: Arc<Self>, verifier: Arc<Verifier>, peers: Arc<Peers>) {
        let mut buffer = [0; 1024];
        loop {
            let received = self
                .0
                .async_io(Interest::READABLE, || system::receive(&self.0, &mut buffer))
                .await;
            if let Ok((length, Some(ttl))) = received
                && let Some((signature, name)) = str::from_utf8(&buffer[..length])
                    .ok()
                    .and_then(|text| text.split_once('\n'))
                && verifier
                    .verify(route::HOPS, signature)
                    .is_ok_and(|verified| verified.covers(name.as_bytes()))
            {
                peers
                    .links
                    .set_hops(&NodeName::from(name), INITIAL_TTL.saturating_sub(ttl) + 1);
            }
        }
    }
}

#[cfg(target_os = "linux")]
mod system {
    use std::io::{self, IoSliceMut};
    use std::os::fd::AsRawFd;

    use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};

    pub fn enable_recv_ttl(socket: &std::net::UdpSocket) {
        let _ = setsockopt(socket, sockopt::Ipv4RecvTtl, &true);
        let _ = setsockopt(socket, sockopt::Ipv6RecvHopLimit, &true);
    }

    pub fn receive(
        socket: &tokio::net::UdpSocket,
        buffer: &mut [u8],
    ) -> io::Result<(usize, Option<u32>)> {
        let mut control = [0; 128];
        let mut buffers = [IoSliceMut::new(buffer)];
        let message = recvmsg::<()>(
            socket.as_raw_fd(),
            &mut buffers,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let ttl = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::Ipv4Ttl(ttl) | ControlMessageOwned::Ipv6HopLimit(ttl) => {
                u32::try_from(ttl).ok()
            }
            _ => None,
        });
        Ok((message.bytes, ttl))
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub fn enable_recv_ttl(_: &std::net::UdpSocket) {}

    pub fn receive(
        socket: &tokio::net::UdpSocket,
        buffer: &mut [u8],
    ) -> std::io::Result<(usize, Option<u32>)> {
        Ok((socket.try_recv(buffer)?, None))
    }
}
