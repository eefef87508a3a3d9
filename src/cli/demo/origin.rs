//! The demo's origin: the built-in clip, or a folder.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use axum::Router;
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::{CACHE_CONTROL, CONTENT_RANGE, CONTENT_TYPE, ETAG, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use tower_http::services::ServeDir;

use crate::http_cache::{content_range, parse_range};

const CLIP: &[u8] = include_bytes!("clip.mp4");
const CLIP_PATH: &str = "/clip.mp4";
/// The characters to percent-encode, so that a printed URL can be pasted into a shell.
const UNSAFE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
const PLAYABLE: [&str; 6] = ["mp4", "webm", "m3u8", "mpd", "mov", "mkv"];
const MAX_DEPTH: usize = 4;

/// The origin's router, and the path of a file to use in the demo's examples.
pub fn routes(folder: Option<&Path>) -> Result<(Router, String)> {
    let (router, path) = match folder {
        None => (
            Router::new().route(CLIP_PATH, get(clip)),
            CLIP_PATH.to_owned(),
        ),
        Some(folder) => {
            let found = example_path(folder, MAX_DEPTH)
                .with_context(|| format!("cannot read {}", folder.display()))?;
            let path =
                found.with_context(|| format!("{} has no file to serve", folder.display()))?;
            (Router::new().fallback_service(ServeDir::new(folder)), path)
        }
    };
    let cacheable = async |mut response: Response| {
        if response.status().is_success() || response.status() == StatusCode::NOT_MODIFIED {
            response
                .headers_mut()
                .insert(CACHE_CONTROL, HeaderValue::from_static("max-age=3600"));
        }
        response
    };
    Ok((router.layer(map_response(cacheable)), path))
}

/// The path of a video in a folder or, failing that, of any file.
fn example_path(folder: &Path, depth: usize) -> std::io::Result<Option<String>> {
    let entries = fs::read_dir(folder)?
        .flatten()
        .filter(|entry| !entry.file_name().as_bytes().starts_with(b"."));
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    let is_playable = |path: &Path| {
        path.extension()
            .is_some_and(|it| PLAYABLE.iter().any(|kind| it.eq_ignore_ascii_case(kind)))
    };
    paths.sort_by_cached_key(|path| (!path.is_file(), !is_playable(path), path.clone()));
    Ok(paths.iter().find_map(|path| {
        let rest = if path.is_file() {
            String::new()
        } else {
            example_path(path, depth.checked_sub(1)?).ok()??
        };
        Some(format!(
            "/{}{rest}",
            percent_encode(path.file_name()?.as_bytes(), UNSAFE)
        ))
    }))
}

async fn clip(request_headers: HeaderMap) -> Response {
    let headers = [(CONTENT_TYPE, "video/mp4"), (ETAG, "\"clip\"")];
    let length = CLIP.len() as u64;
    let Some(&[range]) = request_headers
        .get(RANGE)
        .and_then(|value| parse_range(value.as_bytes()))
        .as_deref()
    else {
        return (headers, CLIP).into_response();
    };
    let span = range.within(length);
    let range_header = [(CONTENT_RANGE, content_range(span.as_ref(), Some(length)))];
    match span {
        Some(span) => (
            StatusCode::PARTIAL_CONTENT,
            headers,
            range_header,
            &CLIP[span.start as usize..span.end as usize],
        )
            .into_response(),
        None => (StatusCode::RANGE_NOT_SATISFIABLE, range_header).into_response(),
    }
}
