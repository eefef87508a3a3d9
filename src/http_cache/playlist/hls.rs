//! HLS playlists (RFC 8216). Partial segments are left to the player, which requests them as they
//! appear.

use m3u8_rs::{ByteRange, Playlist};

use super::manifest::ManifestBuilder;

/// Adds the playlist's URLs to `builder`. `None` if the text is not an HLS playlist.
pub(super) fn read(text: &str, builder: &mut ManifestBuilder) -> Option<()> {
    let base = builder.url.clone();
    match m3u8_rs::parse_playlist_res(format!("{}\n", text.trim_end()).as_bytes()).ok()? {
        Playlist::MasterPlaylist(master) => {
            let renditions = master
                .alternatives
                .iter()
                .filter_map(|media| media.uri.as_ref());
            let variants = master.variants.iter().map(|variant| &variant.uri);
            for uri in variants.chain(renditions) {
                builder.add_other(&base, uri, None);
            }
        }
        Playlist::MediaPlaylist(media) => {
            let span = |range: &ByteRange, after: u64| {
                let start = range.offset.unwrap_or(after);
                start..start.saturating_add(range.length)
            };
            let mut track = Vec::new();
            let mut previous_end = 0;
            for segment in &media.segments {
                if let Some(map) = &segment.map {
                    builder.add_other(
                        &base,
                        &map.uri,
                        map.byte_range.as_ref().map(|range| span(range, 0)),
                    );
                }
                let span = segment
                    .byte_range
                    .as_ref()
                    .map(|range| span(range, previous_end));
                previous_end = span.as_ref().map_or(0, |span| span.end);
                track.extend(builder.resolve(&base, &segment.uri, span));
            }
            builder.manifest.tracks.push(track);
            builder.manifest.is_live = !media.end_list;
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use crate::http_cache::playlist::manifest::describe;
    use crate::http_cache::playlist::read;

    #[test]
    fn a_master_playlist_names_its_variants_and_renditions() {
        let text = "\u{feff}#EXTM3U\r\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"en\",URI=\"../en.m3u8\"\r\n\
                    #EXT-X-STREAM-INF:BANDWIDTH=1\r\nhd/é.m3u8?v=1\r\n#EXT-X-STREAM-INF:BANDWIDTH=2\r\n//other/x.m3u8";
        let manifest = read(text.as_bytes(), "cdn:8080", "/show/master.m3u8?q").unwrap();
        assert_eq!(
            (&*describe(&manifest.others), manifest.skipped),
            ("/show/hd/%C3%A9.m3u8?v=1 /en.m3u8", 1)
        );
    }

    #[test]
    fn a_live_playlist_gives_its_ranges_in_order_whatever_else_it_holds() {
        let text = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-PART-INF:PART-TARGET=0.5\n\
                    #EXT-X-MAP:URI=\"a.mp4\",BYTERANGE=\"10@0\"\n#EXTINF:2,\n#EXT-X-BYTERANGE:20@10\na.mp4\n\
                    #EXTINF:2,\n#EXT-X-BYTERANGE:5\na.mp4\n#EXT-X-PART:DURATION=0.5,URI=\"p.mp4\"\n\
                    #EXTINF:2,\nhttps://cdn/b.mp4\n#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"q.mp4\"\n";
        let manifest = read(text.as_bytes(), "cdn", "/l.m3u8").unwrap();
        assert_eq!(describe(&manifest.others), "/a.mp4@0..10");
        assert_eq!(
            (&*describe(&manifest.tracks[0]), manifest.is_live),
            ("/a.mp4@10..30 /a.mp4@30..35 /b.mp4", true)
        );
    }
}
