//! The segment index box of an MP4 file (ISO/IEC 14496-12 §8.16.3), from which a DASH player learns
//! the byte ranges of a track that is a single file.

use bytes::Buf;

use super::builder::MAX_SEGMENTS;
use crate::http_cache::range::Span;

/// The most bytes that are read of an index. The largest `sidx` box is under 800 KB.
pub const MAX_INDEX: u64 = 1 << 20;
/// Set in a reference that leads to another index and not to media.
const IS_INDEX: u32 = 1 << 31;

/// The byte ranges that the first `sidx` box in `bytes` lists, in order. `bytes` is the part of the
/// file from `offset` on. `None` if there is no whole box.
pub fn subsegments(bytes: &[u8], offset: u64) -> Option<Vec<Span>> {
    let mut start = 0_usize;
    loop {
        let mut header = bytes.get(start..)?;
        let short_size = header.try_get_u32().ok()?;
        let kind = header.try_get_u32().ok()?.to_be_bytes();
        let size = match short_size {
            1 => header.try_get_u64().ok()?,
            size => size.into(),
        };
        let end = start.checked_add(size.try_into().ok()?)?;
        let body = bytes.get(bytes.len() - header.len()..end)?;
        if &kind == b"sidx" {
            return read_box(body, offset.checked_add(end as u64)?);
        }
        start = end;
    }
}

/// `anchor` is the offset of the first byte after the box.
fn read_box(mut body: &[u8], anchor: u64) -> Option<Vec<Span>> {
    let version = body.try_get_u8().ok()?;
    let width = if version == 0 { 4 } else { 8 };
    // The flags, the reference ID, the timescale and the earliest presentation time.
    body = body.get(3 + 4 + 4 + width..)?;
    let mut start = anchor.checked_add(body.try_get_uint(width).ok()?)?;
    let _reserved = body.try_get_u16().ok()?;
    let count = usize::from(body.try_get_u16().ok()?);
    let mut spans = Vec::new();
    for _ in 0..count.min(MAX_SEGMENTS) {
        let reference = body.try_get_u32().ok()?;
        // The duration and the access point.
        body = body.get(8..)?;
        let end = start.checked_add((reference & !IS_INDEX).into())?;
        if reference & IS_INDEX == 0 && end > start {
            spans.push(start..end);
        }
        start = end;
    }
    Some(spans)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sidx(version: u8, first_offset: u8, sizes: &[u32]) -> Vec<u8> {
        let width = if version == 0 { 4 } else { 8 };
        let mut body = vec![version];
        body.resize(12 + 2 * width - 1, 0);
        body.extend([first_offset, 0, 0]);
        body.extend((sizes.len() as u16).to_be_bytes());
        for size in sizes {
            body.extend(size.to_be_bytes());
            body.extend([0; 8]);
        }
        [&(body.len() as u32 + 8).to_be_bytes()[..], b"sidx", &body].concat()
    }

    #[test]
    fn ranges_count_from_the_end_of_the_box() {
        assert_eq!(
            subsegments(&sidx(0, 0, &[10, 20]), 100).unwrap(),
            [156..166, 166..186]
        );
        let after_another_box = [&b"\0\0\0\x08free"[..], &sidx(1, 6, &[10, 20])].concat();
        assert_eq!(
            subsegments(&after_another_box, 100).unwrap(),
            [178..188, 188..208]
        );
    }

    #[test]
    fn nested_indexes_and_empty_references_are_stepped_over() {
        assert_eq!(
            subsegments(&sidx(0, 0, &[10, IS_INDEX | 5, 0, 1]), 0).unwrap(),
            [80..90, 95..96]
        );
    }

    #[test]
    fn a_truncated_or_endless_box_gives_nothing() {
        assert_eq!(subsegments(&sidx(0, 0, &[10])[..40], 0), None);
        assert_eq!(subsegments(b"\0\0\0\0free", 0), None);
        assert_eq!(subsegments(&sidx(0, 0, &[10]), u64::MAX - 45), None);
    }

    #[test]
    fn fuzz_segment_indexes() {
        let seeds = [sidx(0, 0, &[10, 20]), sidx(1, 9, &[IS_INDEX | 7, 1])];
        crate::fuzz::run(&seeds, |input| {
            let Some(spans) = subsegments(input, 1 << 40) else {
                return false;
            };
            assert!(spans.iter().all(|span| !span.is_empty()));
            assert!(spans.windows(2).all(|pair| pair[0].end <= pair[1].start));
            true
        });
    }
}
