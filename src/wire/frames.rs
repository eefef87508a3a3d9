//! The framing of a peer's response to a fetch: a kind byte, a 32-bit big-endian length, and a
//! payload.

use bytes::{Buf, Bytes, BytesMut};

use super::auth::Keys;
use super::messages::PeerResponseHead;
use super::pool::PassHead;
use crate::overlay::NodeName;

const PREFIX_LENGTH: usize = 5;
/// The longest payload of any frame but plain data.
const MAX_PAYLOAD: usize = 1 << 20;
/// The most bytes in a [`Frame::PrivateData`].
pub const MAX_PRIVATE_DATA: usize = 64 << 10;

/// One frame of a peer's response to a fetch.
#[derive(Debug)]
pub enum Frame {
    /// A signature, a line break and JSON.
    Head(Box<PeerResponseHead>),
    Data(Bytes),
    /// A keep-alive: the holder is waiting for the origin.
    Idle,
    /// The holder has no more, or had nothing.
    End,
    /// An object whose length was unknown has ended here.
    Complete,
    // Only a home sends the frames below, so release 0.1.0 never gets them.
    /// In place of a head: the node will not act as the home, and may name one that will.
    Declined(Option<NodeName>),
    /// In place of a head: a response that is for one viewer. It is encrypted, since it may set a cookie.
    Pass(Box<PassHead>),
    /// Encrypted bytes of that response. They are read as [`Self::Data`].
    PrivateData(Bytes),
}

/// The error for a frame that cannot be parsed or verified.
#[derive(Debug, thiserror::Error)]
#[error("a frame is malformed, or is not signed with this cluster's secret")]
pub struct BadFrame;

fn signing_context(fetch_id: u64) -> String {
    format!("head {fetch_id}")
}

impl Frame {
    /// The prefix and the payload, apart so that data is not copied.
    pub fn encode(self, keys: &Keys, fetch_id: u64) -> [Bytes; 2] {
        let encrypted = |kind, bytes| match keys.encrypt(fetch_id, bytes) {
            Some(payload) => (kind, Bytes::from(payload)),
            None => (b'E', Bytes::new()),
        };
        let (kind, payload) = match self {
            Self::Head(head) => {
                let json = serde_json::to_vec(&head).unwrap_or_default();
                let signature = keys.sign(&signing_context(fetch_id), &json);
                let payload = [signature.into_bytes(), json].join(&b'\n');
                (b'H', Bytes::from(payload))
            }
            Self::Data(bytes) => (b'D', bytes),
            Self::Idle => (b'I', Bytes::new()),
            Self::End => (b'E', Bytes::new()),
            Self::Complete => (b'C', Bytes::new()),
            Self::Declined(other) => (b'N', serde_json::to_vec(&other).unwrap_or_default().into()),
            Self::Pass(head) => encrypted(b'P', serde_json::to_vec(&head).unwrap_or_default()),
            Self::PrivateData(bytes) => encrypted(b'S', bytes.into()),
        };
        let length = (payload.len() as u32).to_be_bytes();
        let prefix = [&[kind][..], &length].concat();
        [prefix.into(), payload]
    }
}

/// A decoder from the chunks of a response to frames. A data frame is returned in the pieces in
/// which it arrived, without a copy.
pub struct FrameReader {
    keys: Keys,
    fetch_id: u64,
    chunk: Bytes,
    /// The part of a frame that has arrived, except for plain data.
    partial: BytesMut,
    data_left: usize,
}

impl FrameReader {
    pub fn new(keys: Keys, fetch_id: u64) -> Self {
        Self {
            keys,
            fetch_id,
            chunk: Bytes::new(),
            partial: BytesMut::new(),
            data_left: 0,
        }
    }

    /// Supplies the next chunk. Call it only after [`Self::read`] has returned `None`.
    pub fn feed(&mut self, chunk: Bytes) {
        self.chunk = chunk;
    }

    /// The next frame, or `None` if another chunk is needed.
    pub fn read(&mut self) -> Result<Option<Frame>, BadFrame> {
        while self.data_left == 0 {
            if !self.buffer_up_to(PREFIX_LENGTH) {
                return Ok(None);
            }
            let kind = self.partial[0];
            let length = (&self.partial[1..]).get_u32() as usize;
            let frame = match (kind, length) {
                (b'H' | b'N' | b'P' | b'S', ..=MAX_PAYLOAD) => {
                    if !self.buffer_up_to(PREFIX_LENGTH + length) {
                        return Ok(None);
                    }
                    Some(self.parse(kind).ok_or(BadFrame)?)
                }
                (b'D', _) => {
                    self.data_left = length;
                    None
                }
                (b'I', 0) => Some(Frame::Idle),
                (b'E', 0) => Some(Frame::End),
                (b'C', 0) => Some(Frame::Complete),
                _ => return Err(BadFrame),
            };
            self.partial.clear();
            if frame.is_some() {
                return Ok(frame);
            }
        }
        let data = self.chunk.split_to(self.data_left.min(self.chunk.len()));
        self.data_left -= data.len();
        Ok((!data.is_empty()).then_some(Frame::Data(data)))
    }

    /// Whether the sender is known to have the next bytes at hand, so that any wait for them is the link's.
    pub fn is_within_data(&self) -> bool {
        self.data_left > 0
    }

    /// Moves bytes from the chunk until `partial` has `length`, and tells whether it now has.
    fn buffer_up_to(&mut self, length: usize) -> bool {
        let missing = length.saturating_sub(self.partial.len());
        self.partial
            .extend_from_slice(&self.chunk.split_to(missing.min(self.chunk.len())));
        self.partial.len() >= length
    }

    fn parse(&self, kind: u8) -> Option<Frame> {
        let payload = &self.partial[PREFIX_LENGTH..];
        let decrypted = || self.keys.decrypt(self.fetch_id, payload);
        match kind {
            b'N' => Some(Frame::Declined(serde_json::from_slice(payload).ok()?)),
            b'P' => Some(Frame::Pass(serde_json::from_slice(&decrypted()?).ok()?)),
            b'S' => Some(Frame::Data(decrypted()?.into())),
            _ => self.parse_head(payload),
        }
    }

    fn parse_head(&self, payload: &[u8]) -> Option<Frame> {
        let (signature, json) = str::from_utf8(payload).ok()?.split_once('\n')?;
        let context = signing_context(self.fetch_id);
        if !self.keys.verifies(&context, json.as_bytes(), signature) {
            return None;
        }
        Some(Frame::Head(serde_json::from_str(json).ok()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::{at, head};
    use crate::http_cache::{BodyRange, Version};

    fn decode(fetch_id: u64, piece: usize) -> Result<String, BadFrame> {
        let keys = Keys::new(&[]);
        let head = Frame::Head(Box::new(PeerResponseHead {
            home: None,
            head: head(200, "").to_serialized(at(0)),
            version: Version::Single([0; 16]),
            body_range: BodyRange::whole(None),
        }));
        let frames = [
            Frame::Idle,
            head,
            Frame::Data("abc".into()),
            Frame::Data("".into()),
            Frame::Data("d".into()),
            Frame::End,
        ];
        let stream = frames
            .map(|frame| frame.encode(&keys, 7))
            .as_flattened()
            .concat();
        let mut reader = FrameReader::new(keys, fetch_id);
        let mut transcript = String::new();
        for chunk in stream.chunks(piece) {
            reader.feed(Bytes::copy_from_slice(chunk));
            while let Some(frame) = reader.read()? {
                match frame {
                    Frame::Data(bytes) => transcript.push_str(str::from_utf8(&bytes).unwrap()),
                    other => transcript.push_str(&format!("{other:?}")[..1]),
                }
            }
        }
        Ok(transcript)
    }

    #[test]
    fn frames_survive_any_chunking_and_a_head_belongs_to_one_fetch() {
        for piece in 1..600 {
            assert_eq!(decode(7, piece).unwrap(), "IHabcdE");
        }
        assert!(decode(8, 100).is_err());
    }
}
