//! A wrapper around foyer, which is used as a lossy key-value store. Nothing else imports foyer.

use std::fs::{self, File};
use std::hash::{Hash, Hasher};
use std::io::{Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use foyer::{
    BlockEngineConfig, Code, DeviceBuilder, FifoPicker, FileDeviceBuilder, HybridCache,
    HybridCacheBuilder, HybridCachePolicy, Load, PsyncIoEngineConfig, RecoverMode, Spawner,
};
use nix::fcntl::posix_fallocate;
use tokio::runtime;
use tokio::task::spawn_blocking;

use crate::http_cache::SliceIndex;
use crate::store::object::CopyId;

/// Part of the format. The disk is filled and reclaimed a block at a time, oldest first.
const BLOCK_SIZE: usize = 16 << 20;
const IO_THREADS: usize = 16;
const PAGE: usize = 4096;
/// More than foyer's header and our key.
const ENTRY_OVERHEAD: usize = 128;

/// The key of an entry in the engine: either a URL's record or one slice of one copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryKey([u64; 3]);

impl EntryKey {
    pub fn record(fingerprint: u64) -> Self {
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
impl Hash for EntryKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(self.bytes().as_flattened());
    }
}

impl Code for EntryKey {
    fn encode(&self, writer: &mut impl Write) -> foyer::Result<()> {
        writer
            .write_all(self.bytes().as_flattened())
            .map_err(foyer::Error::io_error)
    }

    fn decode(reader: &mut impl Read) -> foyer::Result<Self> {
        let mut words = [[0; 8]; 3];
        reader
            .read_exact(words.as_flattened_mut())
            .map_err(foyer::Error::io_error)?;
        Ok(Self(words.map(u64::from_le_bytes)))
    }

    fn estimated_size(&self) -> usize {
        size_of::<Self>()
    }
}

/// The bytes that a value of `length` takes in a write buffer and on the disk.
pub fn footprint(length: usize) -> usize {
    (length + ENTRY_OVERHEAD).next_multiple_of(PAGE)
}

/// The key-value store in the file of slices.
pub struct Engine {
    file: Arc<SliceFile>,
    instance: ArcSwap<Instance>,
}

/// The path and sizes with which the file of slices is opened.
struct SliceFile {
    path: PathBuf,
    size: u64,
    buffer_size: usize,
}

/// One opening of the file by foyer. It is replaced after a failed write.
struct Instance {
    cache: HybridCache<EntryKey, Bytes>,
    /// A runtime for this instance alone, since foyer's tasks end only with their runtime. Dropping
    /// it does not wait for a disk that may be hung.
    threads: Spawner,
}

impl SliceFile {
    async fn open(self: Arc<Self>) -> anyhow::Result<Instance> {
        let mut builder = runtime::Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(1)
            .max_blocking_threads(IO_THREADS)
            .thread_name("disk")
            .enable_time()
            .build()?;
        let handle = runtime.handle().clone();
        let threads = Spawner::from(runtime);
        let device = FileDeviceBuilder::new(&self.path).with_capacity(self.size as usize);
        let device = spawn_blocking(|| without_stdout(|| device.build())).await???;
        let blocks = BlockEngineConfig::new(device)
            .with_block_size(BLOCK_SIZE)
            .with_buffer_pool_size(self.buffer_size)
            .with_submit_queue_size_threshold(2 * self.buffer_size)
            // Strictly oldest first, so that an overwritten value never outlives its successor.
            .with_eviction_pickers(vec![Box::<FifoPicker>::default()]);
        let cache = HybridCacheBuilder::new()
            .with_policy(HybridCachePolicy::WriteOnInsertion)
            .with_flush_on_close(false)
            .memory(1)
            .with_shards(1)
            .storage()
            .with_spawner(handle.into())
            .with_io_engine_config(PsyncIoEngineConfig::new())
            .with_engine_config(blocks)
            .with_recover_mode(RecoverMode::Quiet)
            .build()
            .await?;
        Ok(Instance { cache, threads })
    }

    /// Whether the file system can allocate one more block. The test uses a temporary file, at the
    /// offset of this file's last block.
    fn has_free_space(&self) -> bool {
        let path = self.path.with_extension("trial");
        let Ok(probe) = File::create(&path) else {
            return false;
        };
        let _ = fs::remove_file(path);
        let last_block = self.size as i64 - BLOCK_SIZE as i64;
        posix_fallocate(&probe, last_block, BLOCK_SIZE as i64).is_ok()
    }
}

impl Engine {
    /// foyer drops whatever one write holds beyond `buffer_size` bytes.
    pub async fn open(path: PathBuf, size: u64, buffer_size: usize) -> anyhow::Result<Self> {
        let file = Arc::new(SliceFile {
            path,
            size,
            buffer_size,
        });
        Ok(Self {
            instance: ArcSwap::from_pointee(file.clone().open().await?),
            file,
        })
    }

    pub async fn has_free_space(&self) -> bool {
        let file = self.file.clone();
        spawn_blocking(move || file.has_free_space())
            .await
            .unwrap_or(false)
    }

    /// Must be called after a failed write, before any other write. If the failed write reached
    /// into a new block, foyer has lost that block, and would go on to overwrite the one before it
    /// and then panic. Reads continue during the reopening.
    pub async fn reopen(&self) -> anyhow::Result<()> {
        self.instance
            .store(Arc::new(self.file.clone().open().await?));
        Ok(())
    }

    pub fn may_contain(&self, entry_key: EntryKey) -> bool {
        self.instance
            .load()
            .cache
            .storage()
            .may_contains(&entry_key)
    }

    /// A damaged value is a miss.
    pub async fn get(&self, entry_key: EntryKey) -> foyer::Result<Option<Bytes>> {
        let instance = self.instance.load_full();
        let value = match instance.cache.storage().load(&entry_key).await? {
            Load::Entry { value, .. } => Some(value),
            Load::Piece { piece, .. } => Some(piece.value().clone()),
            Load::Miss | Load::Throttled => None,
        };
        Ok(value)
    }

    /// Waits until the values have been handed to the kernel, or have failed. foyer does not report
    /// write errors, so the caller must check what was stored.
    pub async fn write(&self, values: Vec<(EntryKey, Bytes)>) {
        let instance = self.instance.load_full();
        let cache = instance.cache.clone();
        // Runs on foyer's one thread, so that foyer takes the values as one write and none can
        // follow a part that failed.
        let writing = instance.threads.spawn(async move {
            for (entry_key, value) in values {
                cache.storage_writer(entry_key).force().insert(value);
            }
            cache.storage().wait().await;
        });
        let _ = writing.await;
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
