//! Authentication of messages with the cluster secret.
//!
//! A seal reads `version ticket nonce body-digest macs`. The ticket comes from the recipient and
//! names its process and a moment on its own clock, so a captured message is of no use to any other
//! process or half a minute later, and no two clocks need agree. Until then the nonce gives it away.

use std::collections::{BTreeMap, HashSet};
use std::time::Instant;

use parking_lot::Mutex;
use ring::digest::{SHA256, digest};
use ring::hmac;

use super::WIRE_VERSION;
use crate::config::Secret;

const TICKET_SECONDS: u64 = 30;

/// Signs with every secret and accepts any, so processes that share one secret understand each other.
#[derive(Clone)]
pub struct Keys(Vec<hmac::Key>);

impl Keys {
    /// Without a secret, as is allowed on loopback, the key is empty.
    pub fn new(secrets: &[Secret]) -> Self {
        let texts = secrets
            .iter()
            .map(Secret::expose)
            .chain(secrets.is_empty().then_some(""));
        Self(
            texts
                .map(|text| hmac::Key::new(hmac::HMAC_SHA256, text.as_bytes()))
                .collect(),
        )
    }

    /// `context` says what the bytes are for. It holds no line break.
    pub fn sign(&self, context: &str, bytes: &[u8]) -> String {
        let signed = [context.as_bytes(), bytes].join(&b'\n');
        self.0
            .iter()
            .map(|key| hex::encode(hmac::sign(key, &signed)))
            .collect::<Vec<_>>()
            .join(",")
    }

    pub fn verifies(&self, context: &str, bytes: &[u8], signature: &str) -> bool {
        let signed = [context.as_bytes(), bytes].join(&b'\n');
        let mut macs = signature
            .split(',')
            .take(2)
            .filter_map(|mac| hex::decode(mac).ok());
        macs.any(|mac| {
            self.0
                .iter()
                .any(|key| hmac::verify(key, &signed, &mac).is_ok())
        })
    }

    pub(super) fn seal(&self, route: &str, ticket: &str, nonce: u64, body: &[u8]) -> String {
        let claims = format!("{WIRE_VERSION} {ticket} {nonce} {}", body_digest(body));
        format!("{claims} {}", self.sign(route, claims.as_bytes()))
    }
}

pub(super) fn response_context(nonce: u64) -> String {
    format!("reply {nonce}")
}

fn body_digest(body: &[u8]) -> String {
    hex::encode(digest(&SHA256, body))
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("the message is not sealed with this cluster's secret (SPANCAST_CLUSTER_SECRET)")]
    Forged,
    #[error("the message is not of wire version {WIRE_VERSION}")]
    OtherVersion,
    #[error("the message's ticket has expired")]
    Expired,
    #[error("the message has been received before")]
    Replayed,
}

/// A seal that has been checked, though not yet against its body.
pub struct Verified {
    pub nonce: u64,
    digest: String,
}

impl Verified {
    pub fn covers(&self, body: &[u8]) -> bool {
        self.digest == body_digest(body)
    }
}

/// The receiving side of one process.
pub struct Verifier {
    pub keys: Keys,
    instance: u64,
    started: Instant,
    /// The nonces used with each second's ticket.
    seen: Mutex<BTreeMap<u64, HashSet<u64>>>,
}

impl Verifier {
    pub fn new(keys: Keys) -> Self {
        Self {
            keys,
            instance: rand::random(),
            started: Instant::now(),
            seen: Mutex::default(),
        }
    }

    pub(super) fn ticket(&self) -> String {
        format!("{}-{}", self.instance, self.started.elapsed().as_secs())
    }

    pub fn admit(&self, route: &str, seal: &str) -> Result<Verified, Denial> {
        let (claims, signature) = seal.rsplit_once(' ').ok_or(Denial::Forged)?;
        let [WIRE_VERSION, ticket, nonce, digest] = claims.split(' ').collect::<Vec<_>>()[..]
        else {
            return Err(Denial::OtherVersion);
        };
        let nonce = nonce
            .parse()
            .ok()
            .filter(|_| self.keys.verifies(route, claims.as_bytes(), signature));
        let nonce = nonce.ok_or(Denial::Forged)?;
        let ours = ticket
            .split_once('-')
            .filter(|(instance, _)| instance.parse() == Ok(self.instance));

        let mut seen = self.seen.lock();
        let now = self.started.elapsed().as_secs();
        let valid = now.saturating_sub(TICKET_SECONDS)..=now;
        let second = ours
            .and_then(|(_, second)| second.parse().ok())
            .filter(|second| valid.contains(second));
        seen.retain(|second, _| valid.contains(second));
        match seen
            .entry(second.ok_or(Denial::Expired)?)
            .or_default()
            .insert(nonce)
        {
            true => Ok(Verified {
                nonce,
                digest: digest.to_owned(),
            }),
            false => Err(Denial::Replayed),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_seal_is_good_once_for_one_route_body_and_process() {
        let keys = Keys::new(&[Secret::random()]);
        let (mut gate, restarted) = (Verifier::new(keys.clone()), Verifier::new(keys.clone()));
        let [seal, late] = [1, 2].map(|nonce| keys.seal("/a", &gate.ticket(), nonce, b"body"));
        assert_eq!(gate.admit("/b", &seal).err(), Some(Denial::Forged));
        assert_eq!(
            gate.admit("/a", &seal.replacen('1', "2", 1)).err(),
            Some(Denial::OtherVersion)
        );
        assert_eq!(restarted.admit("/a", &seal).err(), Some(Denial::Expired));
        let admitted = gate.admit("/a", &seal).unwrap();
        assert!(admitted.covers(b"body") && !admitted.covers(b"other"));
        assert_eq!(gate.admit("/a", &seal).err(), Some(Denial::Replayed));
        gate.started -= Duration::from_secs(TICKET_SECONDS + 1);
        assert_eq!(gate.admit("/a", &late).err(), Some(Denial::Expired));
    }

    #[test]
    fn one_shared_secret_is_enough_and_none_is_not() {
        let [old, new] = [Secret::random(), Secret::random()];
        let both = Keys::new(&[old.clone(), new.clone()]);
        let (old, new) = (Keys::new(&[old]), Keys::new(&[new]));
        let understands = |a: &Keys, b: &Keys| a.verifies("c", b"x", &b.sign("c", b"x"));
        assert!(
            [&old, &new]
                .iter()
                .all(|one| understands(one, &both) && understands(&both, one))
        );
        assert!(!understands(&old, &new) && !understands(&both, &Keys::new(&[])));
    }
}
