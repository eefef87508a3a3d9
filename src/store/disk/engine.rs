//! foyer, used as a lossy store of values under our own names. Nothing else imports it.

use std::hash::{Hash, Hasher};
use std::io::{Read, Write};
use std::path::Path;

use bytes::Bytes;
use foyer::{
    BlockEngineConfig, Code, DeviceBuilder, FifoPicker, FileDeviceBuilder, HybridCache, HybridCacheBuilder,
    HybridCachePolicy, Load, PsyncIoEngineConfig, RecoverMode,
};
use tokio::runtime::Handle;

use crate::store::object::CopyId;
use crate::store::slicing::SliceIndex;

/// Part of the format. The disk is filled and reclaimed a block at a time, oldest first.
const BLOCK_SIZE: usize = 16 << 20;
const PAGE: usize = 4096;
/// More than foyer's header and our name.
const ENTRY_OVERHEAD: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Name([u64; 3]);

impl Name {
    pub fn heads(fingerprint: u64) -> Self {
        Self([fingerprint, 0, u64::MAX])
    }

    pub fn slice([high, low]: CopyId, index: SliceIndex) -> Self {
        Self([high, low, index.0])
    }

    fn bytes(self) -> [[u8; 8]; 3] {
        self.0.map(u64::to_le_bytes)
    }
}

/// The hash is stored, so it must not depend on how the compiler derives one.
impl Hash for Name {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(self.bytes().as_flattened());
    }
}

impl Code for Name {
    fn encode(&self, writer: &mut impl Write) -> foyer::Result<()> {
        writer.write_all(self.bytes().as_flattened()).map_err(foyer::Error::io_error)
    }

    fn decode(reader: &mut impl Read) -> foyer::Result<Self> {
        let mut words = [[0; 8]; 3];
        reader.read_exact(words.as_flattened_mut()).map_err(foyer::Error::io_error)?;
        Ok(Self(words.map(u64::from_le_bytes)))
    }

    fn estimated_size(&self) -> usize {
        size_of::<Self>()
    }
}

/// The room that a value of `length` takes in a write buffer and on the disk.
pub fn footprint(length: usize) -> usize {
    (length + ENTRY_OVERHEAD).next_multiple_of(PAGE)
}

#[derive(Clone)]
pub struct Engine(HybridCache<Name, Bytes>);

impl Engine {
    /// foyer drops what is put beyond `buffer` bytes between two flushes.
    pub async fn open(path: &Path, size: u64, buffer: usize) -> foyer::Result<Self> {
        let device = silently(|| FileDeviceBuilder::new(path).with_capacity(size as usize).build())??;
        let blocks = BlockEngineConfig::new(device)
            .with_block_size(BLOCK_SIZE)
            .with_buffer_pool_size(buffer)
            .with_submit_queue_size_threshold(2 * buffer)
            // Strictly oldest first, so that an overwritten value never outlives its successor.
            .with_eviction_pickers(vec![Box::<FifoPicker>::default()]);
        let builder =
            HybridCacheBuilder::new().with_policy(HybridCachePolicy::WriteOnInsertion).with_flush_on_close(false);
        let storage = builder.memory(1).with_shards(1).storage().with_spawner(Handle::current().into());
        let storage = storage.with_io_engine_config(PsyncIoEngineConfig::new()).with_engine_config(blocks);
        Ok(Self(storage.with_recover_mode(RecoverMode::Quiet).build().await?))
    }

    pub fn may_contain(&self, name: Name) -> bool {
        self.0.storage().may_contains(&name)
    }

    /// A damaged value is a miss.
    pub async fn get(&self, name: Name) -> foyer::Result<Option<Bytes>> {
        Ok(match self.0.storage().load(&name).await? {
            Load::Entry { value, .. } => Some(value),
            Load::Piece { piece, .. } => Some(piece.value().clone()),
            Load::Miss | Load::Throttled => None,
        })
    }

    pub fn put(&self, name: Name, value: Bytes) {
        self.0.storage_writer(name).force().insert(value);
    }

    /// Waits until all that was put has been handed to the kernel, or has failed.
    pub async fn flush(&self) {
        self.0.storage().wait().await;
    }
}

/// foyer prints a line as it opens a file, and standard output may be the access log.
fn silently<T>(action: impl FnOnce() -> T) -> std::io::Result<T> {
    let stdout = std::io::stdout().lock();
    let kept = nix::unistd::dup(&stdout)?;
    nix::unistd::dup2_stdout(std::fs::File::options().write(true).open("/dev/null")?)?;
    let outcome = action();
    nix::unistd::dup2_stdout(kept)?;
    Ok(outcome)
}
