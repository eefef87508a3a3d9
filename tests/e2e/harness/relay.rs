//! A TCP relay for injecting network faults and capturing traffic.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// The state that a relay shares with its threads.
#[derive(Default)]
struct State {
    target: Option<SocketAddr>,
    delay: Duration,
    /// The most bytes a second toward each client.
    rate: Option<u64>,
    /// The accepted connections, kept so that `cut` can close them.
    clients: Vec<TcpStream>,
    /// What each connection has sent toward the target.
    captured: Vec<Vec<u8>>,
}

/// A TCP proxy on loopback that a test can retarget, delay and cut. It records what clients send.
pub struct Relay {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Relay {
    /// Starts a relay with no target. It closes every connection until `aim` gives it one.
    pub fn unaimed() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::<Mutex<State>>::default();
        let relay = Self {
            address: listener.local_addr().unwrap(),
            state: state.clone(),
        };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut locked = state.lock().unwrap();
                let Some(server) = locked
                    .target
                    .and_then(|target| TcpStream::connect(target).ok())
                else {
                    continue;
                };
                let copy = |stream: &TcpStream| stream.try_clone().unwrap();
                locked.clients.push(copy(&client));
                let capture_index = locked.captured.len();
                locked.captured.push(Vec::new());
                let directions = [
                    (copy(&client), copy(&server), Some(capture_index)),
                    (server, client, None),
                ];
                for (from, to, capture_index) in directions {
                    let state = state.clone();
                    std::thread::spawn(move || forward(from, to, &state, capture_index));
                }
            }
        });
        relay
    }

    pub fn to(target: SocketAddr) -> Self {
        let relay = Self::unaimed();
        relay.aim(target);
        relay
    }

    /// Sets the target of new connections.
    pub fn aim(&self, target: SocketAddr) {
        self.state.lock().unwrap().target = Some(target);
    }

    /// Delays each read from a client by this long before it is forwarded.
    pub fn delay(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    /// Limits what each client receives to this many bytes a second.
    pub fn throttle(&self, rate: u64) {
        self.state.lock().unwrap().rate = Some(rate);
    }

    /// Closes all connections, and closes new ones too until the next call of `aim`.
    pub fn cut(&self) {
        let mut state = self.state.lock().unwrap();
        state.target = None;
        for client in state.clients.drain(..) {
            let _ = client.shutdown(Shutdown::Both);
        }
    }

    /// Returns what each connection has sent toward the target.
    pub fn heard(&self) -> Vec<String> {
        let state = self.state.lock().unwrap();
        state
            .captured
            .iter()
            .map(|bytes| String::from_utf8_lossy(bytes).into_owned())
            .collect()
    }
}

/// Copies one direction of a connection. The direction toward the target has a `capture_index`,
/// and only that direction is recorded and delayed.
fn forward(
    mut from: TcpStream,
    mut to: TcpStream,
    state: &Mutex<State>,
    capture_index: Option<usize>,
) {
    let mut buffer = vec![0; 64 << 10];
    let _ = to.set_nodelay(true);
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        if let Some(index) = capture_index {
            let mut state = state.lock().unwrap();
            state.captured[index].extend_from_slice(&buffer[..count]);
            let delay = state.delay;
            drop(state);
            std::thread::sleep(delay);
        } else {
            let rate = state.lock().unwrap().rate;
            if let Some(rate) = rate {
                std::thread::sleep(Duration::from_secs_f64(count as f64 / rate as f64));
            }
        }
        if to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    let _ = from.shutdown(Shutdown::Both);
    let _ = to.shutdown(Shutdown::Both);
}
