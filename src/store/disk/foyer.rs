//! A wrapper around foyer, which is used as a lossy key-value store. Nothing else imports foyer.

use std::fs::File;
use std::hash::{Hash, Hasher};
use std::io::{self, Read, Write};
use std::path::Path;

use bytes::Bytes;
use foyer::{
    BlockEngineConfig, Code, DeviceBuilder, FifoPicker, FileDeviceBuilder, HybridCache,
    HybridCacheBuilder, HybridCachePolicy, Load, PsyncIoEngineConfig, RecoverMode, Spawner,
};
use tokio::runtime;

use super::device::THREAD_KEEP_ALIVE;
use crate::eviction::EntryId;

/// Part of the format. The file is filled and reclaimed a block at a time, oldest first.
pub const BLOCK_SIZE: usize = 1 << 20;
/// foyer drops what does not fit in its buffer or in a block.
pub const MAX_VALUE: usize = BLOCK_SIZE / 2;
const IO_THREADS: usize = 8;

/// The key of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct EntryKey([u8; 8]);

impl From<EntryId> for EntryKey {
    fn from(id: EntryId) -> Self {
        Self(id.0.to_le_bytes())
    }
}

/// The hash is stored, so it must not depend on how the compiler derives one.
impl Hash for EntryKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(&self.0);
    }
}

impl Code for EntryKey {
    fn encode(&self, writer: &mut impl Write) -> foyer::Result<()> {
        writer.write_all(&self.0).map_err(foyer::Error::io_error)
    }

    fn decode(reader: &mut impl Read) -> foyer::Result<Self> {
        let mut bytes = [0; 8];
        reader
            .read_exact(&mut bytes)
            .map_err(foyer::Error::io_error)?;
        Ok(Self(bytes))
    }

    fn estimated_size(&self) -> usize {
        size_of::<Self>()
    }
}

/// One opening of a file by foyer. It must not be written again after a failed write: if that
/// reached into a new block, foyer has lost the block, and would go on to overwrite the one before
/// it and then panic.
pub struct Foyer {
    cache: HybridCache<EntryKey, Bytes>,
    /// A runtime for this opening alone, since foyer's tasks end only with their runtime. Dropping
    /// it does not wait for a disk that may be hung.
    _threads: Spawner,
}

impl Foyer {
    /// Opens or creates a sparse file of `size` bytes. Blocks on the device.
    pub fn open(path: &Path, size: u64) -> io::Result<Self> {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .max_blocking_threads(IO_THREADS)
            .thread_keep_alive(THREAD_KEEP_ALIVE)
            .thread_name("disk")
            .enable_time()
            .build()?;
        let device = FileDeviceBuilder::new(path).with_capacity(size as usize);
        let device = without_stdout(|| device.build())?.map_err(io::Error::other)?;
        let blocks = BlockEngineConfig::new(device)
            .with_block_size(BLOCK_SIZE)
            .with_buffer_pool_size(BLOCK_SIZE)
            .with_eviction_pickers(vec![Box::<FifoPicker>::default()]);
        let cache = HybridCacheBuilder::new()
            .with_policy(HybridCachePolicy::WriteOnInsertion)
            .with_flush_on_close(false)
            .memory(1)
            .with_shards(1)
            .storage()
            .with_spawner(runtime.handle().clone().into())
            .with_io_engine_config(PsyncIoEngineConfig::new())
            .with_engine_config(blocks)
            .with_recover_mode(RecoverMode::Quiet)
            .build();
        Ok(Self {
            cache: runtime.block_on(cache).map_err(io::Error::other)?,
            _threads: Spawner::from(runtime),
        })
    }

    pub fn may_contain(&self, id: EntryId) -> bool {
        self.cache.storage().may_contains(&EntryKey::from(id))
    }

    /// A damaged value is a miss.
    pub async fn get(&self, id: EntryId) -> io::Result<Option<Bytes>> {
        let loaded = self.cache.storage().load(&EntryKey::from(id)).await;
        Ok(match loaded.map_err(io::Error::other)? {
            Load::Entry { value, .. } => Some(value),
            Load::Piece { piece, .. } => Some(piece.value().clone()),
            Load::Miss | Load::Throttled => None,
        })
    }

    /// Waits until the value has been handed to the kernel, and tells whether it was. foyer does not
    /// report why a write failed.
    pub async fn put(&self, id: EntryId, value: Bytes) -> bool {
        // Or an older value would pass for this one.
        self.forget(id);
        self.cache.storage_writer(id.into()).force().insert(value);
        self.cache.storage().wait().await;
        self.may_contain(id)
    }

    /// Forgets a value until the file is next opened.
    pub fn forget(&self, id: EntryId) {
        if self.may_contain(id) {
            self.cache.storage().delete(&EntryKey::from(id));
        }
    }
}

/// Runs `action` with standard output discarded. foyer prints a line as it opens a file, and
/// standard output may be the access log.
fn without_stdout<T>(action: impl FnOnce() -> T) -> std::io::Result<T> {
    let stdout = std::io::stdout().lock();
    let original = nix::unistd::dup(&stdout)?;
    nix::unistd::dup2_stdout(File::options().write(true).open("/dev/null")?)?;
    let result = action();
    nix::unistd::dup2_stdout(original)?;
    Ok(result)
}
