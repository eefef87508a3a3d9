//! Tells HLS playlists and DASH manifests by their names and media types.

pub fn is_playlist(path: &str) -> bool {
    path.rsplit_once('.').is_some_and(|(_, kind)| {
        ["m3u8", "m3u", "mpd"]
            .iter()
            .any(|known| kind.eq_ignore_ascii_case(known))
    })
}

pub fn is_playlist_type(content_type: &[u8]) -> bool {
    let kind = content_type
        .split(|&byte| byte == b';')
        .next()
        .unwrap_or_default()
        .trim_ascii()
        .to_ascii_lowercase();
    kind.ends_with(b"mpegurl") || kind == b"application/dash+xml"
}
