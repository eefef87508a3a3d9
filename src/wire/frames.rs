//! How a peer's response to a fetch is framed: a kind byte, a 32-bit big-endian length, and a payload.

use bytes::{Buf, Bytes, BytesMut};

use super::auth::Keys;
use super::messages::PeerResponseHead;

const PREFIX: usize = 5;
const MAX_HEAD: usize = 1 << 20;

#[derive(Debug)]
pub enum Frame {
    /// A seal, a line break and JSON.
    Head(Box<PeerResponseHead>),
    Data(Bytes),
    /// The holder is alive, and is waiting for the origin.
    Idle,
    /// The holder has no more, or had nothing.
    End,
    /// An object whose length was unknown has ended here.
    Complete,
}

#[derive(Debug, thiserror::Error)]
#[error("a frame is malformed, or is not sealed with this cluster's secret")]
pub struct BadFrame;

fn context(fetch: u64) -> String {
    format!("head {fetch}")
}

impl Frame {
    /// The prefix and the payload, apart so that data is not copied.
    pub fn encode(self, keys: &Keys, fetch: u64) -> [Bytes; 2] {
        let (kind, payload) = match self {
            Self::Head(head) => {
                let json = serde_json::to_vec(&head).unwrap_or_default();
                (
                    b'H',
                    [keys.sign(&context(fetch), &json).into_bytes(), json]
                        .join(&b'\n')
                        .into(),
                )
            }
            Self::Data(bytes) => (b'D', bytes),
            Self::Idle => (b'I', Bytes::new()),
            Self::End => (b'E', Bytes::new()),
            Self::Complete => (b'C', Bytes::new()),
        };
        [
            [&[kind][..], &(payload.len() as u32).to_be_bytes()]
                .concat()
                .into(),
            payload,
        ]
    }
}

/// Turns the chunks of a response back into frames. Data comes out in whatever pieces it came in.
pub struct FrameReader {
    keys: Keys,
    fetch: u64,
    chunk: Bytes,
    /// The part of a prefix or a head that has arrived.
    partial: BytesMut,
    data_left: usize,
}

impl FrameReader {
    pub fn new(keys: Keys, fetch: u64) -> Self {
        Self {
            keys,
            fetch,
            chunk: Bytes::new(),
            partial: BytesMut::new(),
            data_left: 0,
        }
    }

    /// Only after [`Self::read`] has given `None`.
    pub fn feed(&mut self, chunk: Bytes) {
        self.chunk = chunk;
    }

    pub fn read(&mut self) -> Result<Option<Frame>, BadFrame> {
        while self.data_left == 0 {
            if !self.gather(PREFIX) {
                return Ok(None);
            }
            let frame = match (self.partial[0], (&self.partial[1..]).get_u32() as usize) {
                (b'H', length @ ..=MAX_HEAD) if !self.gather(PREFIX + length) => return Ok(None),
                (b'H', ..=MAX_HEAD) => Some(self.head().ok_or(BadFrame)?),
                (b'D', length) => {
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

    fn gather(&mut self, length: usize) -> bool {
        let lacking = length.saturating_sub(self.partial.len());
        self.partial
            .extend_from_slice(&self.chunk.split_to(lacking.min(self.chunk.len())));
        self.partial.len() >= length
    }

    fn head(&self) -> Option<Frame> {
        let (seal, json) = str::from_utf8(&self.partial[PREFIX..])
            .ok()?
            .split_once('\n')?;
        self.keys
            .verifies(&context(self.fetch), json.as_bytes(), seal)
            .then_some(())?;
        Some(Frame::Head(serde_json::from_str(json).ok()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::{at, head};
    use crate::http_cache::{BodyRange, Version};

    fn decode(fetch: u64, piece: usize) -> Result<String, BadFrame> {
        let keys = Keys::new(&[]);
        let (head, version) = (head(200, "").to_portable(at(0)), Version::Single([0; 16]));
        let head = Frame::Head(Box::new(PeerResponseHead {
            head,
            version,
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
        let (mut reader, mut story) = (FrameReader::new(keys, fetch), String::new());
        for chunk in stream.chunks(piece) {
            reader.feed(Bytes::copy_from_slice(chunk));
            while let Some(frame) = reader.read()? {
                match frame {
                    Frame::Data(bytes) => story.push_str(str::from_utf8(&bytes).unwrap()),
                    other => story.push_str(&format!("{other:?}")[..1]),
                }
            }
        }
        Ok(story)
    }

    #[test]
    fn frames_survive_any_chunking_and_a_head_belongs_to_one_fetch() {
        (1..600).for_each(|piece| assert_eq!(decode(7, piece).unwrap(), "IHabcdE"));
        assert!(decode(8, 100).is_err());
    }
}
