//! The parts of the wire protocol that only running processes show. src/wire/golden.rs checks each
//! message.

use std::net::UdpSocket;

use ring::digest::{SHA256, digest};
use ring::hmac;
use serde_json::Value;

use super::{json, sample};
use crate::harness::*;

/// Signs a message as the release does.
fn signature(route: &str, challenge: &str, nonce: &str, body: &str) -> String {
    let claims = format!(
        "1 {challenge} {nonce} {}",
        hex::encode(digest(&SHA256, body.as_bytes()))
    );
    let key = hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes());
    format!(
        "{claims} {}",
        hex::encode(hmac::sign(&key, format!("{route}\n{claims}").as_bytes()))
    )
}

fn released_requests(route: &str) -> Vec<Value> {
    let exchanges = sample("wire/exchanges.jsonl");
    let on_route = exchanges
        .lines()
        .map(json)
        .filter(|exchange| exchange["route"] == route);
    on_route
        .map(|exchange| json(exchange["request"].as_str().unwrap()))
        .collect()
}

#[track_caller]
fn expect_hop_datagram(datagram: &str, sender: &str) {
    let parts: Vec<_> = datagram.split(' ').collect();
    assert_eq!(
        datagram,
        format!(
            "{}\n{sender}",
            signature("/peer/hops", parts[1], parts[2], sender)
        )
    );
}

#[test]
fn a_node_responds_to_a_released_peer() {
    let origin = Origin::serving(film(9));
    let cluster = Cluster::before(&origin);
    let mut command = cluster.command("node-a", "");
    command
        .env("SPANCAST_CLUSTER_SECRET", "a-later-secret")
        .env("SPANCAST_CLUSTER_SECRET_ALT", SECRET);
    let node = Node::spawn(&mut command);
    node.get("/.well-known/spancast/ping").expect(204);

    let peer_port = node.process.address_after("peers connect at");
    let body = released_requests("/peer/ping")[0].to_string();
    let ping = |challenge: &str| {
        let header = format!(
            "spancast-seal: {}",
            signature("/peer/ping", challenge, "7", &body)
        );
        send_request(peer_port, "POST /peer/ping", &[&header], &body).response()
    };
    let challenge = ping("none").expect(401).header("spancast-ticket");
    assert!(ping(&challenge).expect(200).json()["instance"].is_u64());
}

#[test]
fn a_node_names_an_origin_as_released() {
    let heartbeats = released_requests("/cluster/report");
    let released = heartbeats
        .iter()
        .find_map(|heartbeat| heartbeat["origins"][0]["id"].as_u64())
        .unwrap();
    let manager = Origin::start(|exchange| exchange.response(503, &[], ""));
    let flags = format!(
        "--name node-a --manager {} --peer-listen 0 --placement group",
        manager.url
    );
    let _node = Node::with(&Origin::serving(film(9)), &flags);
    eventually("a heartbeat", || manager.count() > 0);
    let heartbeat: Value = serde_json::from_slice(&manager.last().body).unwrap();
    assert_eq!(heartbeat["origins"][0]["id"], released);
}

#[test]
fn a_node_sends_the_released_hop_datagram() {
    let released = sample("wire/hop-datagram");
    expect_hop_datagram(&released, released.lines().last().unwrap());

    // A port that is free for TCP may be taken for UDP.
    let mut relays = std::iter::repeat_with(Relay::unaimed).take(20);
    let (relay, socket) = relays
        .find_map(|relay| {
            let socket = UdpSocket::bind(relay.address).ok()?;
            Some((relay, socket))
        })
        .unwrap();
    let origin = Origin::serving(film(9));
    let cluster = Cluster::before(&origin);
    let recipient = cluster.node("node-a", &format!("--peer-advertise {}", relay.address));
    relay.aim(recipient.process.address_after("peers connect at"));
    let _sender = cluster.node("node-b", "");
    let mut datagram = [0; 1024];
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let length = socket.recv(&mut datagram).unwrap();
    expect_hop_datagram(str::from_utf8(&datagram[..length]).unwrap(), "node-b");
}
