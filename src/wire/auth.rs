//! Authentication of messages with the cluster secret.
//!
//! A request's signature reads `version challenge nonce body-digest macs`. The challenge comes from
//! the recipient and names its process and a second on its own clock. So a captured message is
//! useless against any other process or half a minute later, and no two clocks need agree. Within
//! that half minute, the nonce exposes a replay.

use std::collections::{BTreeMap, HashSet};

use parking_lot::Mutex;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::digest::{SHA256, digest};
use ring::hmac;
use tokio::time::Instant;

use super::messages::WIRE_VERSION;
use crate::config::Secret;

const CHALLENGE_LIFETIME_SECONDS: u64 = 30;

/// The HMAC keys of the cluster secrets. A message is signed with every key and accepted under any,
/// so processes that share one secret understand each other.
#[derive(Clone)]
pub struct Keys(Vec<hmac::Key>);

impl Keys {
    /// Without a secret, as is allowed on loopback, the key is empty.
    pub fn new(secrets: &[Secret]) -> Self {
        let key = |text: &str| hmac::Key::new(hmac::HMAC_SHA256, text.as_bytes());
        if secrets.is_empty() {
            return Self(vec![key("")]);
        }
        Self(secrets.iter().map(|secret| key(secret.expose())).collect())
    }

    /// The MACs of `bytes`, one for each key. `context` says what the bytes are for, and must hold
    /// no line break.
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

    /// Shows which keys this process has, so that another can encrypt for it while the secret is changed.
    pub fn proof(&self) -> String {
        self.sign("proof", &[])
    }

    /// Those of these keys that the process which gave `proof` has too.
    pub fn shared_with(&self, proof: &str) -> Option<Self> {
        let is_shared = |key: &&hmac::Key| Self(vec![(*key).clone()]).verifies("proof", &[], proof);
        let shared: Vec<_> = self.0.iter().filter(is_shared).cloned().collect();
        (!shared.is_empty()).then_some(Self(shared))
    }

    /// A cipher for each key. The input of their derivation has no line break, so it is that of no signature.
    fn ciphers(&self, fetch_id: u64) -> impl Iterator<Item = LessSafeKey> {
        self.0.iter().filter_map(move |key| {
            let derived = hmac::sign(key, format!("cipher {fetch_id}").as_bytes());
            Some(LessSafeKey::new(
                UnboundKey::new(&CHACHA20_POLY1305, derived.as_ref()).ok()?,
            ))
        })
    }

    /// Encrypts with the first key. The result ends with its random nonce.
    pub(super) fn encrypt(&self, fetch_id: u64, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let cipher = self.ciphers(fetch_id).next()?;
        cipher
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::empty(),
                &mut bytes,
            )
            .ok()?;
        bytes.extend(nonce);
        Some(bytes)
    }

    pub(super) fn decrypt(&self, fetch_id: u64, bytes: &[u8]) -> Option<Vec<u8>> {
        let (encrypted, nonce) = bytes.split_last_chunk()?;
        self.ciphers(fetch_id).find_map(|cipher| {
            let mut bytes = encrypted.to_vec();
            let nonce = Nonce::assume_unique_for_key(*nonce);
            let length = cipher
                .open_in_place(nonce, Aad::empty(), &mut bytes)
                .ok()?
                .len();
            bytes.truncate(length);
            Some(bytes)
        })
    }

    pub(super) fn sign_request(
        &self,
        route: &str,
        challenge: &str,
        nonce: u64,
        body: &[u8],
    ) -> String {
        let claims = format!("{WIRE_VERSION} {challenge} {nonce} {}", body_digest(body));
        format!("{claims} {}", self.sign(route, claims.as_bytes()))
    }
}

pub(super) fn response_context(nonce: u64) -> String {
    format!("reply {nonce}")
}

fn body_digest(body: &[u8]) -> String {
    hex::encode(digest(&SHA256, body))
}

/// Why a signed request was rejected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AuthError {
    #[error("the message is not signed with this cluster's secret (SPANCAST_CLUSTER_SECRET)")]
    Forged,
    #[error("the message is not of wire version {WIRE_VERSION}")]
    OtherVersion,
    #[error("the message's challenge has expired")]
    Expired,
    #[error("the message has been received before")]
    Replayed,
}

/// A signature that has been checked, though not yet against its body.
pub struct Verified {
    pub nonce: u64,
    digest: String,
}

impl Verified {
    pub fn covers(&self, body: &[u8]) -> bool {
        self.digest == body_digest(body)
    }
}

/// The checker of the signed requests that one process receives, with its replay window.
pub struct Verifier {
    pub keys: Keys,
    instance: u64,
    started: Instant,
    /// The nonces used with each second's challenge.
    used_nonces: Mutex<BTreeMap<u64, HashSet<u64>>>,
}

impl Verifier {
    pub fn new(keys: Keys) -> Self {
        Self {
            keys,
            instance: rand::random(),
            started: Instant::now(),
            used_nonces: Mutex::default(),
        }
    }

    pub(super) fn challenge(&self) -> String {
        format!("{}-{}", self.instance, self.started.elapsed().as_secs())
    }

    /// Checks a request's signature and uses up its nonce. The caller must then check the body with
    /// [`Verified::covers`].
    pub fn verify(&self, route: &str, signature: &str) -> Result<Verified, AuthError> {
        let (claims, macs) = signature.rsplit_once(' ').ok_or(AuthError::Forged)?;
        let [WIRE_VERSION, challenge, nonce, digest] = claims.split(' ').collect::<Vec<_>>()[..]
        else {
            return Err(AuthError::OtherVersion);
        };
        let nonce = nonce.parse().map_err(|_| AuthError::Forged)?;
        if !self.keys.verifies(route, claims.as_bytes(), macs) {
            return Err(AuthError::Forged);
        }
        let issued_at = self.issued_at(challenge);

        let mut used_nonces = self.used_nonces.lock();
        let now = self.started.elapsed().as_secs();
        let window = now.saturating_sub(CHALLENGE_LIFETIME_SECONDS)..=now;
        used_nonces.retain(|second, _| window.contains(second));
        let second = issued_at
            .filter(|second| window.contains(second))
            .ok_or(AuthError::Expired)?;
        if !used_nonces.entry(second).or_default().insert(nonce) {
            return Err(AuthError::Replayed);
        }
        Ok(Verified {
            nonce,
            digest: digest.to_owned(),
        })
    }

    /// The second that a challenge names, if the challenge is from this process.
    fn issued_at(&self, challenge: &str) -> Option<u64> {
        let (instance, second) = challenge.split_once('-')?;
        if instance.parse() != Ok(self.instance) {
            return None;
        }
        second.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_signature_is_valid_once_for_one_route_body_and_process() {
        let keys = Keys::new(&[Secret::random()]);
        let mut verifier = Verifier::new(keys.clone());
        let restarted = Verifier::new(keys.clone());
        let [signature, late] =
            [1, 2].map(|nonce| keys.sign_request("/a", &verifier.challenge(), nonce, b"body"));
        assert_eq!(
            verifier.verify("/b", &signature).err(),
            Some(AuthError::Forged)
        );
        assert_eq!(
            verifier
                .verify("/a", &signature.replacen('1', "2", 1))
                .err(),
            Some(AuthError::OtherVersion)
        );
        assert_eq!(
            restarted.verify("/a", &signature).err(),
            Some(AuthError::Expired)
        );
        let verified = verifier.verify("/a", &signature).unwrap();
        assert!(verified.covers(b"body") && !verified.covers(b"other"));
        assert_eq!(
            verifier.verify("/a", &signature).err(),
            Some(AuthError::Replayed)
        );
        verifier.started -= Duration::from_secs(CHALLENGE_LIFETIME_SECONDS + 1);
        assert_eq!(verifier.verify("/a", &late).err(), Some(AuthError::Expired));
    }

    #[test]
    fn one_shared_secret_is_enough_and_none_is_not() {
        let old = Secret::random();
        let new = Secret::random();
        let both = Keys::new(&[old.clone(), new.clone()]);
        let old = Keys::new(&[old]);
        let new = Keys::new(&[new]);
        let understands = |a: &Keys, b: &Keys| a.verifies("c", b"x", &b.sign("c", b"x"));
        assert!(
            [&old, &new]
                .iter()
                .all(|one| understands(one, &both) && understands(&both, one))
        );
        assert!(!understands(&old, &new) && !understands(&both, &Keys::new(&[])));
    }
}
