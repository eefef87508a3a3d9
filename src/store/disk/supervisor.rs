//! The thread that looks after one disk: it brings it online, fits it to its volume, takes it
//! offline when it fails, and tries it again.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwapOption;
use bytesize::ByteSize;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::cache::DiskCache;
use super::device::Device;
use super::index::ENTRY_COST;
use super::open::{CONTENTS, open};
use super::shared::{DiskSettings, Shared};
use super::volume::{FreeSpace, is_mounted, mount_point};
use super::writer::Writers;
use super::{direct, migration, scan, snapshot};
use crate::store::data_dir::DataDir;
use crate::store::quota::Charge;

const TICK: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
const MIN_SNAPSHOT_INTERVAL: Duration = Duration::from_secs(10);
/// A larger index is saved less often, by this much for each file.
const SNAPSHOT_INTERVAL_FOR_A_FILE: Duration = Duration::from_micros(200);
/// The memory of an open file, with its header.
const OPEN_FILE_COST: u64 = 2 << 10;

/// One `--disk`.
pub struct Disk {
    pub settings: DiskSettings,
    /// `None` while it is offline.
    pub cache: ArcSwapOption<DiskCache>,
    pub device: Arc<Device>,
    pub writers: Writers,
    /// Held while a snapshot is written.
    snapshot_lock: Mutex<()>,
}

/// The state of the supervisor's thread.
struct Supervisor {
    disk: Arc<Disk>,
    number: u8,
    shared: Arc<Shared>,
    index_charge: Charge,
    /// Where the disk's volume was mounted when it was last online.
    mount_point: Option<PathBuf>,
}

/// The state of a disk from when it comes online until it goes offline.
struct Online {
    folder: DataDir,
    cache: Arc<DiskCache>,
    /// The scan or the migration, if one is running.
    background: Option<JoinHandle<()>>,
    /// The time until which the index knows the files, if a scan is due.
    scan_from: Option<SystemTime>,
    next_retry: Instant,
    /// When the index was last saved, and its clock and length then.
    saved: (Instant, u64, usize),
    has_warned_of_space: bool,
    has_warned_of_memory: bool,
}

/// Whether an error says that the folder is the wrong one, rather than that its disk is failing.
fn is_refusal(error: &anyhow::Error, path: &Path) -> bool {
    use io::ErrorKind::{AlreadyExists, NotADirectory};
    let cause = error.root_cause().downcast_ref::<io::Error>();
    // A link to a volume that is gone also "already exists".
    cause.is_none_or(|cause| {
        cause.kind() == NotADirectory || (cause.kind() == AlreadyExists && path.exists())
    })
}

impl Disk {
    /// Starts a disk's threads. The receiver gets a result after the first attempt to open it, and
    /// an error only if the folder is refused.
    pub fn start(
        settings: DiskSettings,
        number: u8,
        device: Arc<Device>,
        shared: Arc<Shared>,
    ) -> io::Result<(Arc<Self>, oneshot::Receiver<Result<()>>)> {
        let disk = Arc::new(Self {
            writers: Writers::start(settings.max_queued)?,
            settings,
            cache: ArcSwapOption::empty(),
            device,
            snapshot_lock: Mutex::new(()),
        });
        let supervisor = Supervisor {
            disk: disk.clone(),
            number,
            index_charge: shared.memory.index_charge(),
            shared,
            mount_point: None,
        };
        let (opened, receiver) = oneshot::channel();
        thread::Builder::new()
            .name("disk".to_owned())
            .spawn(move || supervisor.run(opened))?;
        Ok((disk, receiver))
    }

    /// Stops all writing, and saves the index. `is_idle` says that no write is under way. Blocks on
    /// the device.
    pub fn close(&self, is_idle: bool) {
        let Some(cache) = self.cache.load_full() else {
            return;
        };
        cache.is_closed.store(true, Relaxed);
        let _saving = self.snapshot_lock.lock();
        let files = &cache.files;
        let is_changing = files.is_scanning.load(Relaxed)
            || files.needs_scan.load(Relaxed)
            || cache.format1.load().is_some();
        // An index that is being scanned is not known up to the present, so the older snapshot stays.
        if !files.is_scanning.load(Relaxed)
            && let Err(cause) = snapshot::save(
                &files.root,
                &files.index,
                cache.shared.scope,
                is_idle && !is_changing,
            )
        {
            tracing::warn!(
                "cannot save the index of the disk {}: {cause}",
                self.settings.path.display()
            );
        }
    }
}

impl Supervisor {
    fn run(mut self, first_result: oneshot::Sender<Result<()>>) {
        let mut first_result = Some(first_result);
        loop {
            let opened = match (self.open(), first_result.take()) {
                (Err(error), Some(sender)) if is_refusal(&error, &self.disk.settings.path) => {
                    return drop(sender.send(Err(error)));
                }
                (opened, sender) => {
                    if let Err(error) = &opened {
                        self.disk.device.health.set_offline(error.root_cause());
                    }
                    sender.map(|sender| sender.send(Ok(())));
                    opened
                }
            };
            let Ok(mut online) = opened else {
                thread::sleep(RETRY_INTERVAL);
                continue;
            };
            let cause = loop {
                if let Err(cause) = self.check(&mut online) {
                    break cause;
                }
                thread::sleep(TICK);
            };
            online.cache.is_closed.store(true, Relaxed);
            self.disk.cache.store(None);
            self.index_charge.set(0);
            self.disk
                .device
                .health
                .set_offline(format_args!("{cause:#}"));
            drop(online);
            // Whoever is emptying the folder may not have finished.
            thread::sleep(TICK);
        }
    }

    fn open(&mut self) -> Result<Online> {
        let Disk {
            settings, device, ..
        } = &*self.disk;
        // Or the folder would be made anew on the volume beneath, and fill that.
        if let Some(mount_point) = &self.mount_point {
            ensure!(
                is_mounted(mount_point),
                "its volume is no longer mounted at {}",
                mount_point.display()
            );
        }
        let folder = DataDir::open(&settings.path, &CONTENTS)?;
        let is_first = self.mount_point.is_none();
        let (cache, scan_from) = open(
            &folder,
            self.number,
            is_first,
            settings,
            device,
            &self.shared,
        )?;
        self.mount_point = Some(mount_point(&settings.path)?);
        let mut online = Online {
            folder,
            cache: cache.clone(),
            background: None,
            scan_from,
            next_retry: Instant::now(),
            saved: (Instant::now(), 0, 0),
            has_warned_of_space: false,
            has_warned_of_memory: false,
        };
        self.fit(&mut online)?;
        self.disk.cache.store(Some(cache));
        device.health.set_online();
        Ok(online)
    }

    /// An error takes the disk offline.
    fn check(&self, online: &mut Online) -> Result<()> {
        let cache = online.cache.clone();
        if cache.is_closed.load(Relaxed) {
            return Ok(());
        }
        let health = &cache.device.health;
        match online
            .folder
            .check()
            .and_then(|()| fs::metadata(&cache.files.root))
        {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                anyhow::bail!("its folder has been emptied or unmounted")
            }
            checked => checked.context("its folder cannot be read")?,
        };
        if let Some(cause) = cache.files.fatal_error.lock().take() {
            return Err(cause);
        }
        self.fit(online).context("its free space cannot be read")?;
        if online.next_retry <= Instant::now() {
            if !health.may_write() {
                online.next_retry = Instant::now() + RETRY_INTERVAL;
                match try_writing(&cache) {
                    Ok(()) => health.write_succeeded(),
                    Err(cause) => health.write_failed(cause),
                }
            }
            self.start_background_work(online)?;
        }
        cache.files.evict_to_capacity();
        self.save_index_if_due(online);
        health.report();
        Ok(())
    }

    /// Sets the disk's capacity from its volume's free space, and charges memory for its indexes. It
    /// never evicts to give space to other users of the volume, who might take it all.
    fn fit(&self, online: &mut Online) -> io::Result<()> {
        let DiskSettings {
            path, size, memory, ..
        } = &self.disk.settings;
        let cache = &online.cache;
        let format1 = cache.format1.load_full();
        let small_bytes = cache.small.used_bytes();
        let format1_bytes = format1.as_ref().map_or(0, |format1| format1.used_bytes());
        cache.small_bytes.store(small_bytes, Relaxed);
        cache.format1_bytes.store(format1_bytes, Relaxed);
        let free = FreeSpace::of(path)?;
        // Under the lock, since a scan raises the capacity for each file that it finds.
        let index = cache.files.index.lock();
        let fitting = index.used_bytes() + small_bytes + format1_bytes + free.bytes;
        cache
            .files
            .capacity
            .store(fitting.min(*size).saturating_sub(small_bytes), Relaxed);
        let (files, open_files) = (index.entries.len(), index.open_file_count());
        drop(index);
        let other_indexes =
            cache.small.memory_bytes() + format1.map_or(0, |format1| format1.memory_bytes());
        self.index_charge
            .set(files as u64 * ENTRY_COST + open_files as u64 * OPEN_FILE_COST + other_indexes);
        self.shared.memory.evict_to_limit();
        let files_in_memory =
            ((memory / 8 * 7).saturating_sub(cache.small.memory_bytes()) / ENTRY_COST) as usize;
        // Until a scan has ended, the inodes in use are not known.
        let is_scanning = cache.files.is_scanning.load(Relaxed);
        let inodes = if is_scanning {
            usize::MAX
        } else {
            files.saturating_add(free.files + 1)
        };
        cache
            .files
            .max_files
            .store(files_in_memory.min(inodes), Relaxed);

        let path = path.display();
        if fitting < *size && !is_scanning && !online.has_warned_of_space {
            online.has_warned_of_space = true;
            tracing::warn!(
                "the disk {path} will use {} and not its --disk-size of {}, since its volume has no more free space",
                ByteSize(fitting),
                ByteSize(*size)
            );
        }
        if files > files_in_memory / 2 && !online.has_warned_of_memory {
            online.has_warned_of_memory = true;
            tracing::warn!(
                "the index of the disk {path} takes about half of its share of --memory, which limits it to {files_in_memory} files"
            );
        }
        Ok(())
    }

    /// Starts a scan if one is due, or else the migration if there is one.
    fn start_background_work(&self, online: &mut Online) -> io::Result<()> {
        if online
            .background
            .as_ref()
            .is_some_and(|running| !running.is_finished())
        {
            return Ok(());
        }
        let cache = online.cache.clone();
        let path = self.disk.settings.path.display().to_string();
        if !cache.files.is_scanning.load(Relaxed) {
            // The index is current, but for the files that have disappeared.
            online.scan_from = cache
                .files
                .needs_scan
                .swap(false, Relaxed)
                .then(SystemTime::now);
        }
        let work: Box<dyn FnOnce() + Send> = if let Some(known_until) = online.scan_from {
            Box::new(
                move || match scan::scan(&cache.files, known_until, &cache.is_closed) {
                    Ok(()) => {
                        cache.files.is_scanning.store(false, Relaxed);
                        let files = cache.files.index.lock().entries.len();
                        tracing::info!("checked the index of the disk {path}: {files} files");
                    }
                    Err(cause) => {
                        tracing::warn!("cannot check the index of the disk {path}: {cause}")
                    }
                },
            )
        } else if let Some(format1) = cache
            .format1
            .load_full()
            .filter(|_| cache.device.health.may_write())
        {
            Box::new(move || match migration::migrate(&cache, &format1) {
                Ok(()) => tracing::info!("moved the content of the disk {path} to format 2"),
                Err(_) if cache.is_closed.load(Relaxed) => {}
                Err(cause) => cache.device.health.write_failed(cause),
            })
        } else {
            return Ok(());
        };
        online.next_retry = Instant::now() + RETRY_INTERVAL;
        online.background = Some(
            thread::Builder::new()
                .name("disk-scan".to_owned())
                .spawn(work)?,
        );
        Ok(())
    }

    fn save_index_if_due(&self, online: &mut Online) {
        let cache = &online.cache;
        let files = &cache.files;
        let index = files.index.lock();
        let (clock, count) = (index.clock, index.entries.len());
        drop(index);
        let (saved_at, saved_clock, saved_count) = online.saved;
        let interval = MIN_SNAPSHOT_INTERVAL.max(SNAPSHOT_INTERVAL_FOR_A_FILE * count as u32);
        if saved_at.elapsed() < interval || (clock, count) == (saved_clock, saved_count) {
            return;
        }
        let _saving = self.disk.snapshot_lock.lock();
        if files.is_scanning.load(Relaxed)
            || cache.is_closed.load(Relaxed)
            || !cache.device.health.may_write()
        {
            return;
        }
        online.saved = (Instant::now(), clock, count);
        if let Err(cause) = snapshot::save(&files.root, &files.index, self.shared.scope, false) {
            cache.device.health.write_failed(cause);
        }
    }
}

/// Writes a slice's worth of bytes to a temporary file, at the furthest offset that any write uses.
fn try_writing(cache: &DiskCache) -> io::Result<()> {
    let layout = cache.shared.layout;
    let path = cache.files.root.with_extension("trial");
    let file = direct::open(File::options().write(true).create(true), &path)?;
    fs::remove_file(&path)?;
    let end = layout.tail_offset().max(cache.small.size as usize);
    let length = layout
        .slice_size
        .next_multiple_of(crate::store::buffer::SECTOR);
    direct::write(&file, &[&vec![1; length]], end - length)
}
