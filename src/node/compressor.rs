//! Makes and keeps the compressed copies of text.

use std::io::{self, Write};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, Shared};
use prometheus::IntCounter;
use twox_hash::XxHash3_128;

use crate::http_cache::Coding;
use crate::support::LruMap;

/// The compressed copies take at most this share of `--memory`, on top of it.
const MEMORY_DIVISOR: u64 = 16;
/// Counted for each copy, beside its bytes.
const OVERHEAD: usize = 512;
const BROTLI_QUALITY: u32 = 5;
const BROTLI_WINDOW_BITS: u32 = 20;

/// A compressed copy that is made, or being made; `None` if that failed.
type Compressed = Shared<BoxFuture<'static, Option<Bytes>>>;

/// The compressed copies of recent responses. They are found by a hash of the plain bytes, so none
/// can be out of date.
pub struct Compressor {
    copies: LruMap<(u128, Coding), Arc<OnceLock<Compressed>>>,
    seed: u64,
    compressions: IntCounter,
}

fn compress(plain: &[u8], coding: Coding) -> io::Result<Vec<u8>> {
    match coding {
        Coding::Gzip => {
            let mut writer =
                flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
            writer.write_all(plain)?;
            writer.finish()
        }
        Coding::Brotli => {
            let mut writer =
                brotli::CompressorWriter::new(Vec::new(), 4096, BROTLI_QUALITY, BROTLI_WINDOW_BITS);
            writer.write_all(plain)?;
            Ok(writer.into_inner())
        }
    }
}

impl Compressor {
    pub fn new(memory: u64, compressions: IntCounter) -> Self {
        Self {
            copies: LruMap::new(memory / MEMORY_DIVISOR, None),
            seed: rand::random(),
            compressions,
        }
    }

    pub async fn compressed(&self, plain: &Bytes, coding: Coding) -> Option<Bytes> {
        let key = (XxHash3_128::oneshot_with_seed(self.seed, plain), coding);
        let slot = self.copies.get_or_default(&key, OVERHEAD as u32);
        let copy = slot.get_or_init(|| {
            self.compressions.inc();
            // A copy of the bytes lets their slice be evicted meanwhile.
            let plain = plain.to_vec();
            let task = tokio::task::spawn_blocking(move || compress(&plain, coding));
            let bytes = async move {
                let made = task.await.map_err(io::Error::other).flatten();
                let made =
                    made.inspect_err(|cause| tracing::warn!("cannot compress a response: {cause}"));
                Some(made.ok()?.into_boxed_slice().into())
            };
            bytes.boxed().shared()
        });
        if let Some(bytes) = copy.peek() {
            return bytes.clone();
        }
        let bytes = copy.clone().await?;
        // Its size is known only now.
        self.copies
            .insert_weighted(&key, slot.clone(), (OVERHEAD + bytes.len()) as u32);
        Some(bytes)
    }
}
