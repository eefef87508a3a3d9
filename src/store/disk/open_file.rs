//! Reads and verifies the slices in a block's file.
//!
//! A first read goes straight from the device to a buffer. What is read again is brought into the
//! page cache. From there it is copied and verified or, if it has been verified since it came from
//! the device, sent by `sendfile`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::device::{Device, ReadError};
use super::direct;
use super::header::{Header, StoredSlice};
use super::layout::{CHUNK, Layout, chunks_of};
use super::page_cache::Mapping;
use crate::store::buffer::{Buffer, SECTOR};
use crate::store::memory::Memory;

/// Below this size, copying bytes to a socket is cheaper than sending them by reference.
pub const MIN_ZERO_COPY: usize = 16 << 10;
/// The most that is copied at once from the page cache, so that it is still in the CPU's cache when
/// it is encrypted or sent.
const MAX_COPY: usize = 256 << 10;
/// The most that is read at once from the device.
const MAX_DIRECT_READ: usize = 1 << 20;
/// Another program may bring a file's pages back from the device between two of our reads. So they
/// are verified again after this long.
const VERIFIED_FOR: Duration = Duration::from_secs(60);
/// A file that was sent this recently is not looked for in the page cache until it is sent again.
const LIKELY_CACHED_FOR: Duration = Duration::from_millis(500);
/// The first read of a file this new is the second request for it in a short time, so it counts as
/// being read again. Not so a short read, since the page cache would take far more than it needs.
const RECENTLY_WRITTEN: Duration = Duration::from_secs(300);
const MIN_LONG_READ: usize = 512 << 10;
/// After a chunk has left the page cache without a hit, this many of its reads bypass the cache.
const BYPASSES_AFTER_NO_HIT: u8 = 32;

/// The open files by the addresses of their mappings, so that a socket can find a buffer's file.
static MAPPED: RwLock<BTreeMap<usize, Weak<OpenFile>>> = RwLock::new(BTreeMap::new());

/// What the reader will do with the bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// It needs all that it asked for, in memory.
    Whole,
    /// It takes any first part, in memory.
    Copy,
    /// It takes any first part, and will hand it untouched to a socket with a
    /// [`ZeroCopy`](crate::store::ZeroCopy). The bytes may be a view of the file.
    Socket,
}

/// A range of one slice in a file.
#[derive(Clone)]
pub struct SliceRange {
    pub position: usize,
    pub range: Range<usize>,
}

/// The result of a read from the device.
pub enum Read {
    Verified(Bytes),
    /// For [`OpenFile::verify`]. The thread that will send the bytes does that, so that they are then
    /// in its CPU's cache.
    Unverified(Buffer, SliceRange),
}

/// A block's file, open for reading, with its header as it was then.
pub struct OpenFile {
    path: PathBuf,
    pub header: Header,
    layout: Layout,
    written_at: SystemTime,
    /// `None` only while it is being dropped.
    handles: Option<Handles>,
    usage: Mutex<Usage>,
    device: Arc<Device>,
    memory: Arc<Memory>,
}

/// Closing these may block on the device, if the file has been deleted.
struct Handles {
    file: File,
    /// `None` on a file system that cannot map files.
    mapping: Option<Mapping>,
}

/// What is known of the file's pages in the page cache.
struct Usage {
    /// For each slice's position, its chunks.
    chunks: Vec<Vec<ChunkUsage>>,
    /// When all marks of verification were last cleared, and the file's ctime then.
    cleared_at: Instant,
    changed_at: (i64, i64),
    viewed_at: Option<Instant>,
}

/// The history of one chunk.
#[derive(Clone, Copy)]
struct ChunkUsage {
    /// How many more of its reads from the device are to bypass the page cache.
    bypasses: u8,
    /// It was brought into the page cache, and has had no hit since.
    awaits_hit: bool,
    /// Its pages were verified, and have not been seen to leave the page cache since.
    is_verified: bool,
}

/// A verified range of a file's mapping.
struct View {
    file: Arc<OpenFile>,
    range: Range<usize>,
}

impl AsRef<[u8]> for View {
    fn as_ref(&self) -> &[u8] {
        self.file
            .mapping()
            .map_or(&[], |mapping| &mapping.bytes()[self.range.clone()])
    }
}

impl OpenFile {
    /// Blocks on the device.
    pub fn open(
        path: PathBuf,
        header: Header,
        layout: Layout,
        device: Arc<Device>,
        memory: Arc<Memory>,
    ) -> io::Result<Arc<Self>> {
        let file = File::open(&path)?;
        let metadata = file.metadata()?;
        let unread = ChunkUsage {
            bypasses: 1,
            awaits_hit: false,
            is_verified: false,
        };
        let chunks_in = |slice: &Option<StoredSlice>| {
            slice
                .as_ref()
                .map_or(0, |slice| slice.length.div_ceil(CHUNK))
        };
        let usage = Usage {
            chunks: header
                .slices
                .iter()
                .map(|slice| vec![unread; chunks_in(slice)])
                .collect(),
            cleared_at: Instant::now(),
            viewed_at: None,
            changed_at: (metadata.ctime(), metadata.ctime_nsec()),
        };
        let mapping = Mapping::new(&file).ok();
        let open = Arc::new(Self {
            path,
            header,
            layout,
            written_at: metadata.modified()?,
            handles: Some(Handles { file, mapping }),
            usage: Mutex::new(usage),
            device,
            memory,
        });
        if let Some(address) = open.address() {
            MAPPED.write().insert(address, Arc::downgrade(&open));
        }
        Ok(open)
    }

    pub fn file(&self) -> io::Result<&File> {
        let handles = self.handles.as_ref().ok_or(io::ErrorKind::NotFound)?;
        Ok(&handles.file)
    }

    fn mapping(&self) -> Option<&Mapping> {
        self.handles.as_ref()?.mapping.as_ref()
    }

    fn address(&self) -> Option<usize> {
        Some(self.mapping()?.bytes().as_ptr().addr())
    }

    /// The file that `bytes` are a view of, if any.
    pub fn viewed_by(bytes: &[u8]) -> Option<Arc<Self>> {
        let nearest = MAPPED
            .read()
            .range(..=bytes.as_ptr().addr())
            .next_back()?
            .1
            .upgrade();
        nearest.filter(|file| file.offset_of(bytes).is_some())
    }

    /// Where `bytes` begin in this file, if they are a view of it.
    pub fn offset_of(&self, bytes: &[u8]) -> Option<usize> {
        let offset = bytes.as_ptr().addr().checked_sub(self.address()?)?;
        (offset < self.mapping()?.bytes().len()).then_some(offset)
    }

    /// The parts of slices that lie at `range` of the file.
    fn parts(&self, range: Range<usize>) -> impl Iterator<Item = SliceRange> {
        let layout = self.layout;
        let positions = layout.position_at(range.start)..=layout.position_at(range.end - 1);
        positions.map(move |position| {
            let [start, next] = [layout.offset(position), layout.offset(position + 1)];
            let range = range.start.max(start) - start..range.end.min(next) - start;
            SliceRange { position, range }
        })
    }

    fn slice(&self, wanted: &SliceRange) -> Result<&StoredSlice, ReadError> {
        let slice = self
            .header
            .slices
            .get(wanted.position)
            .and_then(Option::as_ref);
        slice
            .filter(|slice| wanted.range.end <= slice.length)
            .ok_or(ReadError::Damaged)
    }

    /// The range of the file that holds the whole chunks of `wanted`.
    fn file_range(&self, wanted: &SliceRange) -> Result<Range<usize>, ReadError> {
        let chunks = chunks_of(&wanted.range);
        let end = (chunks.end * CHUNK).min(self.slice(wanted)?.length);
        let offset = self.layout.offset(wanted.position);
        Ok(offset + chunks.start * CHUNK..offset + end)
    }

    fn is_cached(&self, wanted: &SliceRange) -> bool {
        match (self.mapping(), self.file_range(wanted)) {
            (Some(mapping), Ok(range)) => mapping.is_cached(range),
            _ => false,
        }
    }

    /// `wanted` must lie within its slice.
    fn with_chunks<T>(&self, wanted: &SliceRange, visit: impl FnOnce(&mut [ChunkUsage]) -> T) -> T {
        visit(&mut self.usage.lock().chunks[wanted.position][chunks_of(&wanted.range)])
    }

    /// Whether `range` of the file holds only slices' bytes, all verified in the page cache.
    fn is_verified(&self, usage: &Usage, range: Range<usize>) -> bool {
        self.parts(range).all(|part| {
            self.slice(&part).is_ok()
                && usage.chunks[part.position][chunks_of(&part.range)]
                    .iter()
                    .all(|chunk| chunk.is_verified)
        })
    }

    /// Whether `range` of the file is in the page cache, and has been verified there.
    pub fn is_sendable(&self, range: Range<usize>) -> bool {
        self.mapping()
            .is_some_and(|mapping| mapping.is_cached(range.clone()))
            && self.is_verified(&self.usage.lock(), range)
    }

    /// Makes `range` of the file sendable again. Blocks on the device.
    pub fn reload(&self, range: Range<usize>) -> Result<(), ReadError> {
        self.parts(range)
            .try_for_each(|part| self.cache(&part).map(drop))
    }

    /// A view of `wanted`, if it has been verified in the page cache and is likely to be there
    /// still. The socket makes sure. The range may run on into the next slice. Does not block.
    pub fn view(self: &Arc<Self>, wanted: &SliceRange) -> Option<Bytes> {
        let offset = self.layout.offset(wanted.position);
        let range = offset + wanted.range.start..offset + wanted.range.end;
        let mut usage = self.usage.lock();
        if range.len() < MIN_ZERO_COPY || !self.is_verified(&usage, range.clone()) {
            return None;
        }
        let now = Instant::now();
        let mapping = self
            .mapping()
            .filter(|mapping| range.end <= mapping.bytes().len())?;
        let metadata = self.file().and_then(File::metadata).ok()?;
        let changed_at = (metadata.ctime(), metadata.ctime_nsec());
        if usage.changed_at != changed_at || now - usage.cleared_at > VERIFIED_FOR {
            usage.changed_at = changed_at;
            usage.cleared_at = now;
            for chunk in usage.chunks.iter_mut().flatten() {
                chunk.is_verified = false;
            }
            return None;
        }
        if usage
            .viewed_at
            .is_none_or(|viewed_at| now - viewed_at > LIKELY_CACHED_FOR)
            && !mapping.is_cached(range.clone())
        {
            return None;
        }
        usage.viewed_at = Some(now);
        for part in self.parts(range.clone()) {
            for chunk in &mut usage.chunks[part.position][chunks_of(&part.range)] {
                chunk.awaits_hit = false;
            }
        }
        Some(Bytes::from_owner(View {
            file: self.clone(),
            range,
        }))
    }

    /// The first bytes of `wanted`, if they are intact in the page cache. Does not block.
    pub fn read_cached(
        self: &Arc<Self>,
        mut wanted: SliceRange,
        delivery: Delivery,
    ) -> Option<Bytes> {
        if delivery == Delivery::Socket
            && let Some(view) = self.view(&wanted)
        {
            return Some(view);
        }
        // What has to be verified first is copied, and the next reader gets a view of it.
        wanted.limit(
            if delivery == Delivery::Socket {
                MAX_DIRECT_READ
            } else {
                MAX_COPY
            },
            delivery,
        );
        if !self.is_cached(&wanted) {
            return None;
        }
        self.with_chunks(&wanted, |chunks| {
            for chunk in chunks {
                chunk.awaits_hit = false;
            }
        });
        self.read_through_page_cache(&wanted).ok()
    }

    /// The first bytes of `wanted`. Blocks on the device.
    pub fn read(&self, mut wanted: SliceRange, delivery: Delivery) -> Result<Read, ReadError> {
        wanted.limit(MAX_DIRECT_READ, delivery);
        let range = self.file_range(&wanted)?;
        // What is read whole is kept in memory, and need not be in the page cache as well.
        if delivery != Delivery::Whole && self.mapping().is_some() && self.note_miss(&wanted) {
            // A mismatch is checked against the device, in case only the page cache is wrong.
            if let Ok(bytes) = self.cache(&wanted) {
                return Ok(Read::Verified(bytes));
            }
        }
        let file = match direct::open(File::options().read(true), &self.path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Err(ReadError::Gone),
            opened => opened?,
        };
        let mut buffer = self.memory.allocate_buffer(range.len());
        let sectors = &mut buffer.space()[..range.len().next_multiple_of(SECTOR)];
        if !direct::read(&file, sectors, range.start)? {
            return Err(ReadError::Damaged);
        }
        Ok(Read::Unverified(buffer, wanted))
    }

    /// Records a read from the device, and tells whether it is worth a place in the page cache.
    fn note_miss(&self, wanted: &SliceRange) -> bool {
        let is_new = self
            .written_at
            .elapsed()
            .is_ok_and(|age| age < RECENTLY_WRITTEN);
        let waived = u8::from(is_new && wanted.range.len() >= MIN_LONG_READ);
        self.with_chunks(wanted, |chunks| {
            let mut is_worth_caching = true;
            for chunk in chunks {
                if std::mem::take(&mut chunk.awaits_hit) {
                    chunk.bypasses = BYPASSES_AFTER_NO_HIT;
                }
                is_worth_caching &= chunk.bypasses <= waived;
                chunk.bypasses = chunk.bypasses.saturating_sub(1);
            }
            is_worth_caching
        })
    }

    /// Brings `wanted` into the page cache and verifies it there. Blocks on the device.
    fn cache(&self, wanted: &SliceRange) -> Result<Bytes, ReadError> {
        let range = self.file_range(wanted)?;
        self.unmark_evicted_chunks();
        if let Some(mapping) = self.mapping() {
            mapping.load(range);
        }
        let bytes = self.read_through_page_cache(wanted)?;
        self.with_chunks(wanted, |chunks| {
            for chunk in chunks {
                chunk.awaits_hit = true;
            }
        });
        Ok(bytes)
    }

    /// Must precede any read that fills the page cache, since that may bring in more than it asks for.
    fn unmark_evicted_chunks(&self) {
        let chunks = self.usage.lock().chunks.clone();
        for (position, chunks) in chunks.iter().enumerate() {
            for (number, _) in chunks
                .iter()
                .enumerate()
                .filter(|(_, chunk)| chunk.is_verified)
            {
                let range = number * CHUNK..number * CHUNK + 1;
                let chunk = SliceRange { position, range };
                if !self.is_cached(&chunk) {
                    self.with_chunks(&chunk, |chunks| chunks[0].is_verified = false);
                }
            }
        }
    }

    fn read_through_page_cache(&self, wanted: &SliceRange) -> Result<Bytes, ReadError> {
        let range = self.file_range(wanted)?;
        let mut buffer = self.memory.allocate_buffer(range.len());
        let read = self
            .file()?
            .read_exact_at(&mut buffer.space()[..range.len()], range.start as u64);
        let verified = read
            .map_err(ReadError::from)
            .and_then(|()| self.verify(buffer, wanted));
        self.with_chunks(wanted, |chunks| {
            for chunk in chunks {
                chunk.is_verified = verified.is_ok();
            }
        });
        verified
    }

    /// The bytes of `wanted`, from a buffer that has been filled with its chunks.
    pub fn verify(&self, mut buffer: Buffer, wanted: &SliceRange) -> Result<Bytes, ReadError> {
        let length = self.file_range(wanted)?.len();
        let first = chunks_of(&wanted.range).start;
        if !self.slice(wanted)?.verify(first, &buffer.space()[..length]) {
            return Err(ReadError::Damaged);
        }
        let skipped = wanted.range.start - first * CHUNK;
        Ok(buffer
            .into_bytes(length)
            .slice(skipped..skipped + wanted.range.len()))
    }

    pub fn device(&self) -> &Arc<Device> {
        &self.device
    }
}

impl SliceRange {
    /// Shortens the range so that its chunks take at most `most` bytes.
    fn limit(&mut self, most: usize, delivery: Delivery) {
        if delivery != Delivery::Whole {
            self.range.end = self.range.end.min(self.range.start / CHUNK * CHUNK + most);
        }
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if let Some(address) = self.address() {
            MAPPED.write().remove(&address);
        }
        let handles = self.handles.take();
        self.device.spawn(Box::new(move || drop(handles)));
    }
}
