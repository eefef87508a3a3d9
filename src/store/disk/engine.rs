//! foyer, used as a lossy store of values under our own names. Nothing else imports it.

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

/// The room that a value of `length` takes in a write buffer and on the disk.
pub fn footprint(length: usize) -> usize {
    (length + ENTRY_OVERHEAD).next_multiple_of(PAGE)
}

pub struct Engine {
    file: Arc<SliceFile>,
    opened: ArcSwap<Opened>,
}

struct SliceFile {
    path: PathBuf,
    size: u64,
    buffer: usize,
}

struct Opened {
    cache: HybridCache<Name, Bytes>,
    /// foyer's tasks end only with their runtime. This one does not wait for a disk that may be hung.
    threads: Spawner,
}

impl SliceFile {
    async fn open(self: Arc<Self>) -> anyhow::Result<Opened> {
        let mut builder = runtime::Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(1)
            .max_blocking_threads(IO_THREADS)
            .thread_name("disk")
            .enable_time()
            .build()?;
        let (handle, threads) = (runtime.handle().clone(), Spawner::from(runtime));
        let device = FileDeviceBuilder::new(&self.path).with_capacity(self.size as usize);
        let blocks =
            BlockEngineConfig::new(spawn_blocking(|| silently(|| device.build())).await???)
                .with_block_size(BLOCK_SIZE)
                .with_buffer_pool_size(self.buffer)
                .with_submit_queue_size_threshold(2 * self.buffer)
                // Strictly oldest first, so that an overwritten value never outlives its successor.
                .with_eviction_pickers(vec![Box::<FifoPicker>::default()]);
        let builder = HybridCacheBuilder::new()
            .with_policy(HybridCachePolicy::WriteOnInsertion)
            .with_flush_on_close(false);
        let storage = builder
            .memory(1)
            .with_shards(1)
            .storage()
            .with_spawner(handle.into());
        let storage = storage
            .with_io_engine_config(PsyncIoEngineConfig::new())
            .with_engine_config(blocks);
        Ok(Opened {
            cache: storage
                .with_recover_mode(RecoverMode::Quiet)
                .build()
                .await?,
            threads,
        })
    }

    /// Whether a file beside it can be given a block, as far in as its own last one.
    fn has_room(&self) -> bool {
        let path = self.path.with_extension("trial");
        let Ok(trial) = File::create(&path) else {
            return false;
        };
        let _ = fs::remove_file(path);
        posix_fallocate(
            &trial,
            self.size as i64 - BLOCK_SIZE as i64,
            BLOCK_SIZE as i64,
        )
        .is_ok()
    }
}

impl Engine {
    /// foyer drops what one write holds beyond `buffer` bytes.
    pub async fn open(path: PathBuf, size: u64, buffer: usize) -> anyhow::Result<Self> {
        let file = Arc::new(SliceFile { path, size, buffer });
        Ok(Self {
            opened: ArcSwap::from_pointee(file.clone().open().await?),
            file,
        })
    }

    pub async fn has_room(&self) -> bool {
        let file = self.file.clone();
        spawn_blocking(move || file.has_room())
            .await
            .unwrap_or(false)
    }

    /// Needed after a write has failed, and before any other. If that write reached into a new block, foyer
    /// has lost the block, and would go on to overwrite the one before it and then panic. Reads go on meanwhile.
    pub async fn reopen(&self) -> anyhow::Result<()> {
        self.opened.store(Arc::new(self.file.clone().open().await?));
        Ok(())
    }

    pub fn may_contain(&self, name: Name) -> bool {
        self.opened.load().cache.storage().may_contains(&name)
    }

    /// A damaged value is a miss.
    pub async fn get(&self, name: Name) -> foyer::Result<Option<Bytes>> {
        Ok(
            match self.opened.load_full().cache.storage().load(&name).await? {
                Load::Entry { value, .. } => Some(value),
                Load::Piece { piece, .. } => Some(piece.value().clone()),
                Load::Miss | Load::Throttled => None,
            },
        )
    }

    /// Waits until the values have been handed to the kernel, or have failed. foyer keeps its errors to itself.
    pub async fn write(&self, values: Vec<(Name, Bytes)>) {
        let opened = self.opened.load_full();
        let cache = opened.cache.clone();
        // On foyer's one thread, so that it takes them as one write and none can follow a part that failed.
        let writing = opened.threads.spawn(async move {
            values
                .into_iter()
                .for_each(|(name, value)| drop(cache.storage_writer(name).force().insert(value)));
            cache.storage().wait().await;
        });
        let _ = writing.await;
    }
}

/// foyer prints a line as it opens a file, and standard output may be the access log.
fn silently<T>(action: impl FnOnce() -> T) -> std::io::Result<T> {
    let stdout = std::io::stdout().lock();
    let kept = nix::unistd::dup(&stdout)?;
    nix::unistd::dup2_stdout(File::options().write(true).open("/dev/null")?)?;
    let outcome = action();
    nix::unistd::dup2_stdout(kept)?;
    Ok(outcome)
}
