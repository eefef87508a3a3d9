//! The first sector of a block's file. It is never sent to a socket, so it can be overwritten. It is
//! written after the bytes that it describes.
//!
//! In order, little-endian: the magic word; a CRC-32 of the rest of the sector; the block's id; the
//! purge journal's id; the slice size; the copy's id; the variant's number; a bitmap of the slices
//! present; the length and CRC-32 of the record; for each slice present, its length and a CRC-32 of
//! each chunk; and the record, if it fits. Only the file of an object's first block has a record.

use bytes::{Buf, BufMut, Bytes};

use super::layout::{CHUNK, MAX_SLICES_IN_BLOCK};
use super::record::Scope;
use crate::eviction::EntryId;
use crate::store::buffer::SECTOR;
use crate::store::location::CopyId;

/// Ends in the format's version.
const MAGIC: &[u8; 8] = b"spanblk2";
const CHECKED_FROM: usize = MAGIC.len() + 4;
const FIXED_LENGTH: usize = CHECKED_FROM + 5 * 8 + 1 + 2 + 2 * 4;

/// What a block's file holds.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub id: EntryId,
    pub scope: Scope,
    pub copy: CopyId,
    pub variant: u8,
    pub slices: [Option<StoredSlice>; MAX_SLICES_IN_BLOCK],
    pub record: Option<StoredRecord>,
}

/// The length and checksums of a slice in a file.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredSlice {
    pub length: usize,
    checksums: Vec<u32>,
}

/// The record of an object, in JSON. It lies at the end of the file if the header has no space.
#[derive(Clone, Debug, PartialEq)]
pub struct StoredRecord {
    pub length: usize,
    checksum: u32,
    /// `None` if it lies at the end of the file and has not been read.
    pub bytes: Option<Bytes>,
}

impl StoredSlice {
    pub fn of(bytes: &[u8]) -> Self {
        Self {
            length: bytes.len(),
            checksums: bytes.chunks(CHUNK).map(crc32fast::hash).collect(),
        }
    }

    /// Whether `bytes` are the slice's chunks from `first` on.
    pub fn verify(&self, first: usize, bytes: &[u8]) -> bool {
        let mut expected = self.checksums.iter().skip(first);
        bytes
            .chunks(CHUNK)
            .all(|chunk| expected.next() == Some(&crc32fast::hash(chunk)))
    }
}

impl StoredRecord {
    pub fn of(bytes: Bytes) -> Self {
        Self {
            length: bytes.len(),
            checksum: crc32fast::hash(&bytes),
            bytes: Some(bytes),
        }
    }

    pub fn verify(&self, bytes: &[u8]) -> bool {
        crc32fast::hash(bytes) == self.checksum
    }
}

impl Header {
    /// A bit for each slice that is present.
    pub fn present(&self) -> u16 {
        let bits = self.slices.iter().enumerate();
        bits.map(|(position, slice)| u16::from(slice.is_some()) << position)
            .sum()
    }

    pub fn is_record_inline(&self) -> bool {
        let tables: usize = self
            .slices
            .iter()
            .flatten()
            .map(|slice| 4 + 4 * slice.checksums.len())
            .sum();
        self.record
            .as_ref()
            .is_none_or(|record| FIXED_LENGTH + tables + record.length <= SECTOR)
    }

    /// The bytes that the file takes on the disk.
    pub fn footprint(&self) -> u64 {
        let tail = self.record.as_ref().filter(|_| !self.is_record_inline());
        let lengths = self.slices.iter().flatten().map(|slice| slice.length);
        let parts = lengths.chain(tail.map(|record| record.length));
        (SECTOR
            + parts
                .map(|length| length.next_multiple_of(SECTOR))
                .sum::<usize>()) as u64
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut sector = Vec::with_capacity(SECTOR);
        sector.put_slice(MAGIC);
        sector.put_u32_le(0);
        for word in [
            self.id.0,
            self.scope.journal,
            self.scope.slice_size,
            self.copy[0],
            self.copy[1],
        ] {
            sector.put_u64_le(word);
        }
        sector.put_u8(self.variant);
        sector.put_u16_le(self.present());
        let record = self.record.as_ref();
        sector.put_u32_le(record.map_or(0, |record| record.length as u32));
        sector.put_u32_le(record.map_or(0, |record| record.checksum));
        for slice in self.slices.iter().flatten() {
            sector.put_u32_le(slice.length as u32);
            for &checksum in &slice.checksums {
                sector.put_u32_le(checksum);
            }
        }
        if self.is_record_inline()
            && let Some(bytes) = record.and_then(|record| record.bytes.as_ref())
        {
            sector.put_slice(bytes);
        }
        sector.resize(SECTOR, 0);
        let checksum = crc32fast::hash(&sector[CHECKED_FROM..]);
        sector[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
        sector
    }

    /// `None` if the sector is damaged.
    pub fn decode(sector: &[u8]) -> Option<Self> {
        let mut rest = sector.strip_prefix(MAGIC)?;
        if sector.len() != SECTOR || rest.get_u32_le() != crc32fast::hash(rest) {
            return None;
        }
        let [id, journal, slice_size, high, low] = [(); 5].map(|()| rest.get_u64_le());
        let variant = rest.get_u8();
        let present = rest.get_u16_le();
        let record_length = rest.get_u32_le() as usize;
        let checksum = rest.get_u32_le();
        let mut slices = [const { None }; MAX_SLICES_IN_BLOCK];
        for (position, slice) in slices.iter_mut().enumerate() {
            if present & 1 << position != 0 {
                let length = rest.try_get_u32_le().ok()? as usize;
                let checksums = (0..length.div_ceil(CHUNK)).map(|_| rest.try_get_u32_le().ok());
                let checksums = checksums.collect::<Option<_>>()?;
                *slice = Some(StoredSlice { length, checksums });
            }
        }
        let record = (record_length > 0).then(|| StoredRecord {
            length: record_length,
            checksum,
            bytes: rest.get(..record_length).map(Bytes::copy_from_slice),
        });
        Some(Self {
            id: EntryId(id),
            scope: Scope {
                journal,
                slice_size,
            },
            copy: [high, low],
            variant,
            slices,
            record,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(record_length: usize) -> Header {
        let mut slices = [const { None }; MAX_SLICES_IN_BLOCK];
        slices[0] = Some(StoredSlice::of(&vec![1; 1 << 20]));
        slices[15] = Some(StoredSlice::of(b"end"));
        Header {
            id: EntryId(1),
            scope: Scope {
                journal: 2,
                slice_size: 1 << 20,
            },
            copy: [3, 4],
            variant: 5,
            slices,
            record: Some(StoredRecord::of(vec![b'x'; record_length].into())),
        }
    }

    #[test]
    fn a_record_lies_in_the_header_exactly_when_it_fits() {
        let fitting = SECTOR - FIXED_LENGTH - (4 + 4 * 16) - (4 + 4);
        assert_eq!(
            Header::decode(&sample(fitting).encode()),
            Some(sample(fitting))
        );
        let mut larger = sample(fitting + 1);
        assert_eq!(
            larger.footprint(),
            sample(fitting).footprint() + SECTOR as u64
        );
        let decoded = Header::decode(&larger.encode());
        larger.record.as_mut().unwrap().bytes = None;
        assert_eq!(decoded, Some(larger));
    }

    #[test]
    fn any_flipped_bit_is_noticed() {
        let sector = sample(900).encode();
        for at in 0..SECTOR {
            let mut damaged = sector.clone();
            damaged[at] ^= 1 << (at % 8);
            assert_eq!(Header::decode(&damaged), None);
        }
    }

    #[test]
    fn fuzzing_headers_with_a_right_checksum() {
        crate::fuzz::run(&[&sample(9).encode()[CHECKED_FROM..200]], |input| {
            let mut checked = input.to_vec();
            checked.resize(SECTOR - CHECKED_FROM, 0);
            let sector = [
                &MAGIC[..],
                &crc32fast::hash(&checked).to_le_bytes(),
                &checked,
            ]
            .concat();
            let Some(header) = Header::decode(&sector) else {
                return false;
            };
            assert_eq!(Header::decode(&header.encode()), Some(header));
            true
        });
    }
}
