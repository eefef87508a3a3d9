//! One disk's block files, kept in step with their index.
//!
//! A socket may hold a file's pages long after it was sent them, so the bytes of a slice are
//! written once, and a file is never truncated or reused. Eviction deletes it.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::device::{Device, ReadError};
use super::direct::{self, Sectors};
use super::header::{Header, StoredRecord, StoredSlice};
use super::index::{BlockIndex, Entry, NO_HEAD};
use super::layout::{MAX_SLICES_IN_BLOCK, Place, path_of};
use super::open_file::{Delivery, OpenFile, Read, SliceRange};
use super::shared::Shared;
use crate::eviction::EntryId;
use crate::store::buffer::SECTOR;
use crate::store::location::{Location, block_id, copy_tag};
use crate::telemetry::DiskFault;

const LOCKS: usize = 256;
const MAX_RECORD: usize = 64 << 20;
/// Of a larger object, the later blocks are left to the policy when it is deleted.
const MAX_BLOCKS_VISITED: u64 = 1 << 16;

/// The folder of block files on one disk. Unless it says otherwise, a method blocks on the device.
pub struct BlockFiles {
    pub root: PathBuf,
    pub index: Mutex<BlockIndex>,
    /// A file is created, deleted, or its header read or written, only under the lock for its id.
    locks: Vec<Mutex<()>>,
    /// The bytes and the number of files that may be used.
    pub capacity: AtomicU64,
    pub max_files: AtomicUsize,
    /// The bytes that are being written.
    incoming: AtomicU64,
    /// The index may lack files, until a scan has ended.
    pub is_scanning: AtomicBool,
    /// A file has disappeared, so others may have too.
    pub needs_scan: AtomicBool,
    /// Why the disk may hold what should be dead. It must then go offline.
    pub fatal_error: Mutex<Option<anyhow::Error>>,
    device: Arc<Device>,
    shared: Arc<Shared>,
}

/// What to add to a block's file.
#[derive(Default)]
pub struct Addition<'a> {
    /// With its position in the block.
    pub slice: Option<(usize, &'a [u8])>,
    pub record: Option<Bytes>,
}

fn entry_for(header: &Header) -> Entry {
    Entry {
        id: header.id,
        tag: copy_tag(header.copy),
        present: header.present(),
        used_at: 0,
        variant: if header.record.is_some() {
            header.variant
        } else {
            NO_HEAD
        },
        is_confirmed: true,
    }
}

impl BlockFiles {
    pub fn new(root: PathBuf, index: BlockIndex, device: Arc<Device>, shared: Arc<Shared>) -> Self {
        Self {
            root,
            index: Mutex::new(index),
            locks: (0..LOCKS).map(|_| Mutex::new(())).collect(),
            capacity: AtomicU64::new(0),
            max_files: AtomicUsize::new(usize::MAX),
            incoming: AtomicU64::new(0),
            is_scanning: AtomicBool::new(false),
            needs_scan: AtomicBool::new(false),
            fatal_error: Mutex::new(None),
            device,
            shared,
        }
    }

    /// Adds one slice to its block's file.
    pub fn add_slice(&self, location: &Location, place: Place, bytes: &[u8]) -> io::Result<()> {
        let addition = Addition {
            slice: Some((place.position, bytes)),
            record: None,
        };
        self.add(location, place.block, addition)
    }

    fn lock(&self, id: EntryId) -> MutexGuard<'_, ()> {
        self.locks[id.0 as usize % LOCKS].lock()
    }

    /// The header of the file `id`, with its record, and the file open for direct I/O. Corrects the
    /// index by what it finds, and deletes a file that is of no use. Needs the file's lock.
    fn inspect(&self, id: EntryId, for_writing: bool) -> io::Result<Option<(File, Header)>> {
        let path = path_of(&self.root, id);
        let file = match direct::open(File::options().read(true).write(for_writing), &path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                if self.index.lock().remove(id) {
                    self.needs_scan.store(true, Relaxed);
                }
                return Ok(None);
            }
            opened => opened?,
        };
        match self.read_header(&file)? {
            Some(header) if header.id == id && header.scope == self.shared.scope => {
                let mut index = self.index.lock();
                let before = index.used_bytes();
                index.put(entry_for(&header), header.footprint());
                // The capacity was fitted to the free space, of which this file was no part.
                self.capacity
                    .fetch_add(index.used_bytes().saturating_sub(before), Relaxed);
                return Ok(Some((file, header)));
            }
            Some(_) => {}
            // An empty file is what a crash leaves of one that was being created.
            None if file.metadata()?.len() == 0 => {}
            None => self.note_damage(id),
        }
        self.delete_locked(id);
        Ok(None)
    }

    fn read_header(&self, file: &File) -> io::Result<Option<Header>> {
        let mut sector = Sectors::new(SECTOR);
        direct::read(file, sector.bytes(), 0)?;
        let Some(mut header) = Header::decode(sector.bytes()) else {
            return Ok(None);
        };
        if let Some(record) = &mut header.record
            && record.bytes.is_none()
            && header.scope == self.shared.scope
        {
            let mut tail = Sectors::new(record.length.min(MAX_RECORD));
            direct::read(file, tail.bytes(), self.shared.layout.tail_offset())?;
            let Some(bytes) = tail
                .bytes()
                .get(..record.length)
                .filter(|bytes| record.verify(bytes))
            else {
                return Ok(None);
            };
            record.bytes = Some(Bytes::copy_from_slice(bytes));
        }
        Ok(Some(header))
    }

    fn note_damage(&self, id: EntryId) {
        self.device.health.metrics.errors[DiskFault::Read].inc();
        tracing::debug!("{} is damaged", path_of(&self.root, id).display());
    }

    fn put_in_index(&self, header: &Header) {
        self.index.lock().put(entry_for(header), header.footprint());
    }

    /// The header of a file, whether or not the index lists it.
    pub fn header(&self, id: EntryId) -> io::Result<Option<Header>> {
        let _lock = self.lock(id);
        Ok(self.inspect(id, false)?.map(|(_, header)| header))
    }

    /// The ids of the blocks after the first, of an object of `length` bytes.
    pub fn later_blocks(&self, head: EntryId, length: u64) -> impl Iterator<Item = EntryId> {
        let blocks = length.div_ceil(self.shared.layout.block_size());
        (1..blocks.min(MAX_BLOCKS_VISITED)).map(move |block| block_id(head, block))
    }

    /// Adds to one of an object's blocks, in place of any other copy's.
    pub fn add(&self, location: &Location, block: u64, addition: Addition) -> io::Result<()> {
        let slice_length = addition.slice.map_or(0, |(_, bytes)| bytes.len());
        let incoming = (SECTOR + slice_length) as u64;
        self.incoming.fetch_add(incoming, Relaxed);
        self.evict_to_capacity();
        let added = self.add_locked(location, block, addition);
        self.incoming.fetch_sub(incoming, Relaxed);
        added
    }

    fn add_locked(&self, location: &Location, block: u64, addition: Addition) -> io::Result<()> {
        let id = block_id(location.head_id(), block);
        let _lock = self.lock(id);
        let is_listed = self.index.lock().entries.get(id).is_some();
        let existing = if is_listed || self.is_scanning.load(Relaxed) {
            self.inspect(id, true)?
        } else {
            None
        };
        let is_new = existing
            .as_ref()
            .is_none_or(|(_, header)| header.copy != location.copy);
        let (file, mut header) = match existing {
            Some(existing) if !is_new => existing,
            // Its head has just been evicted, and a block without a head is of no use.
            _ if block == 0 && addition.record.is_none() => return Ok(()),
            _ => (self.create(id)?, self.empty_header(id, location)),
        };
        let written = self.write(&file, &mut header, addition, is_new);
        if written.is_ok() {
            self.put_in_index(&header);
        } else if is_new {
            self.delete_locked(id);
        }
        written
    }

    fn empty_header(&self, id: EntryId, location: &Location) -> Header {
        Header {
            id,
            scope: self.shared.scope,
            copy: location.copy,
            variant: location.variant,
            slices: [const { None }; MAX_SLICES_IN_BLOCK],
            record: None,
        }
    }

    fn create(&self, id: EntryId) -> io::Result<File> {
        let path = path_of(&self.root, id);
        self.index.lock().remove(id);
        let create = || direct::open(File::options().write(true).create_new(true), &path);
        match create() {
            // Where direct I/O is refused, the first attempt may have left the file behind.
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {
                fs::remove_file(&path)?;
                File::create_new(&path)
            }
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                // Another thread may make the folder too. The root is never made again here.
                let _ = path.parent().map(fs::create_dir);
                create()
            }
            created => created,
        }
    }

    fn write(
        &self,
        file: &File,
        header: &mut Header,
        addition: Addition,
        is_new: bool,
    ) -> io::Result<()> {
        let layout = self.shared.layout;
        let was_inline = header.is_record_inline();
        let is_record_new = addition.record.is_some();
        if let Some(record) = addition.record {
            header.record = Some(StoredRecord::of(record));
        }
        let slice = addition
            .slice
            .filter(|&(position, _)| header.slices[position].is_none());
        if let Some((position, bytes)) = slice {
            header.slices[position] = Some(StoredSlice::of(bytes));
        }
        if !header.is_record_inline()
            && (was_inline || is_record_new)
            && let Some(bytes) = header
                .record
                .as_ref()
                .and_then(|record| record.bytes.as_ref())
        {
            direct::write(file, &[bytes], layout.tail_offset())?;
        }
        match slice {
            // A segment's usual case. If it is cut short, its checksums show that.
            Some((0, bytes)) if is_new => {
                return direct::write(file, &[&header.encode(), bytes], 0);
            }
            Some((position, bytes)) => direct::write(file, &[bytes], layout.offset(position))?,
            None => {}
        }
        direct::write(file, &[&header.encode()], 0)
    }

    /// Evicts until the files, with those being written, fit.
    pub fn evict_to_capacity(&self) {
        let is_over = || {
            let index = self.index.lock();
            index.used_bytes() + self.incoming.load(Relaxed) > self.capacity.load(Relaxed)
                || index.entries.len() >= self.max_files.load(Relaxed)
        };
        while is_over() && self.evict_one() {}
    }

    /// Returns false if there is no file, or it cannot be deleted.
    pub fn evict_one(&self) -> bool {
        let Some(victim) = self.index.lock().evict() else {
            return false;
        };
        let _lock = self.lock(victim);
        // It may have been written again meanwhile.
        let is_back = self.index.lock().entries.get(victim).is_some();
        is_back || self.delete_locked(victim)
    }

    /// Deletes a file if the index lists it as of the copy with `tag`.
    pub fn delete(&self, id: EntryId, tag: u16) {
        let is_listed = || {
            self.index
                .lock()
                .entries
                .get(id)
                .is_some_and(|entry| entry.tag == tag)
        };
        if is_listed() {
            let _lock = self.lock(id);
            if is_listed() {
                self.delete_locked(id);
            }
        }
    }

    fn delete_locked(&self, id: EntryId) -> bool {
        self.index.lock().remove(id);
        match fs::remove_file(path_of(&self.root, id)) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                let error = anyhow::Error::new(cause).context("a file cannot be deleted");
                *self.fatal_error.lock() = Some(error);
                false
            }
            _ => true,
        }
    }

    /// The first bytes of a range of a slice. Waits for the device without blocking.
    pub async fn read(
        self: &Arc<Self>,
        location: Location,
        place: Place,
        range: std::ops::Range<usize>,
        delivery: Delivery,
    ) -> Result<Bytes, ReadError> {
        let id = block_id(location.head_id(), place.block);
        let wanted = SliceRange {
            position: place.position,
            range,
        };
        let has_slice = move |header: &Header| {
            header.copy == location.copy && header.slices[place.position].is_some()
        };
        let open = self
            .index
            .lock()
            .open_file(id)
            .filter(|file| has_slice(&file.header));
        if let Some(bytes) = open
            .as_ref()
            .and_then(|file| file.read_cached(wanted.clone(), delivery))
        {
            return Ok(bytes);
        }
        let files = self.clone();
        let job = move || {
            let file = match open {
                Some(file) => Some(file),
                None => files.open(id)?.filter(|file| has_slice(&file.header)),
            };
            let file = file.ok_or(ReadError::Gone)?;
            let read = file.read(wanted, delivery);
            Ok((
                read.inspect_err(|error| files.drop_unreadable(&location, place, error))?,
                file,
            ))
        };
        // Boxed, so that the future of a read from the page cache stays small.
        let read = async {
            let verified = match self.device.read_in_turn(job).await? {
                (Read::Verified(bytes), _) => Ok(bytes),
                (Read::Unverified(buffer, wanted), file) => file.verify(buffer, &wanted),
            };
            if verified.is_err() {
                let files = self.clone();
                let job = move || files.drop_unreadable(&location, place, &ReadError::Damaged);
                self.device.run(job).await?;
            }
            verified
        };
        Box::pin(self.device.watch(read)).await
    }

    /// Makes the index agree with what a read has found, so that the slice can be written again.
    fn drop_unreadable(&self, location: &Location, place: Place, error: &ReadError) {
        let id = block_id(location.head_id(), place.block);
        let is_lost = match error {
            ReadError::Damaged => {
                self.note_damage(id);
                self.forget_slice(id, location, place.position).is_err()
            }
            ReadError::Gone => self.header(id).is_err(),
            // The fault of one file, such as a bad sector. If every read fails, the files stay.
            ReadError::Failed(cause) => {
                cause.raw_os_error() == Some(nix::libc::EIO)
                    && self.device.health.failed_reads_in_a_row() == 0
            }
            ReadError::Slow | ReadError::Bypassed(_) => false,
        };
        if is_lost {
            self.delete(id, copy_tag(location.copy));
        }
    }

    /// Takes a damaged slice out of its file's header, with any that the file is too short for. It
    /// may be written again in its place: a socket that holds its pages expects the same bytes.
    fn forget_slice(&self, id: EntryId, location: &Location, position: usize) -> io::Result<()> {
        let _lock = self.lock(id);
        let found = self.inspect(id, true)?;
        let Some((file, mut header)) = found.filter(|(_, header)| header.copy == location.copy)
        else {
            return Ok(());
        };
        let length = file.metadata()?.len() as usize;
        for (other, slice) in header.slices.iter_mut().enumerate() {
            slice.take_if(|slice| {
                other == position || self.shared.layout.offset(other) + slice.length > length
            });
        }
        direct::write(&file, &[&header.encode()], 0)?;
        self.put_in_index(&header);
        self.index.lock().close_file(id);
        Ok(())
    }

    fn open(&self, id: EntryId) -> io::Result<Option<Arc<OpenFile>>> {
        let _lock = self.lock(id);
        let Some((_, mut header)) = self.inspect(id, false)? else {
            return Ok(None);
        };
        header.record = None;
        let Shared { layout, memory, .. } = &*self.shared;
        let path = path_of(&self.root, id);
        let file = OpenFile::open(path, header, *layout, self.device.clone(), memory.clone())?;
        self.index.lock().keep_open(file.clone());
        Ok(Some(file))
    }
}
