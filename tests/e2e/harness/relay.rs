//! A TCP relay that can be aimed elsewhere, slowed, cut and listened to.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

#[derive(Default)]
struct State {
    target: Option<SocketAddr>,
    delay: Duration,
    open: Vec<TcpStream>,
    /// What each connection has sent toward the target.
    heard: Vec<Vec<u8>>,
}

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Relay {
    /// It closes every connection until it is aimed.
    pub fn unaimed() -> Self {
        let (listener, state) = (
            TcpListener::bind("127.0.0.1:0").unwrap(),
            Arc::<Mutex<State>>::default(),
        );
        let relay = Self {
            address: listener.local_addr().unwrap(),
            state: state.clone(),
        };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let mut locked = state.lock().unwrap();
                let Some(far) = locked
                    .target
                    .and_then(|target| TcpStream::connect(target).ok())
                else {
                    continue;
                };
                let copy = |stream: &TcpStream| stream.try_clone().unwrap();
                locked.open.push(copy(&near));
                locked.heard.push(Vec::new());
                for (from, to, record) in [
                    (copy(&near), copy(&far), Some(locked.heard.len() - 1)),
                    (far, near, None),
                ] {
                    let state = state.clone();
                    std::thread::spawn(move || carry(from, to, &state, record));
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

    pub fn aim(&self, target: SocketAddr) {
        self.state.lock().unwrap().target = Some(target);
    }

    pub fn delay(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    pub fn cut(&self) {
        let mut state = self.state.lock().unwrap();
        state.target = None;
        state
            .open
            .drain(..)
            .for_each(|stream| drop(stream.shutdown(Shutdown::Both)));
    }

    pub fn heard(&self) -> Vec<String> {
        self.state
            .lock()
            .unwrap()
            .heard
            .iter()
            .map(|bytes| String::from_utf8_lossy(bytes).into_owned())
            .collect()
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, state: &Mutex<State>, record: Option<usize>) {
    let (mut buffer, _) = (vec![0; 256 << 10], to.set_nodelay(true));
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        if let Some(record) = record {
            let mut state = state.lock().unwrap();
            state.heard[record].extend_from_slice(&buffer[..count]);
            let delay = state.delay;
            drop(state);
            std::thread::sleep(delay);
        }
        if to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
}
