//! What Accept-Encoding and Accept-Language ask for, beyond their spelling (RFC 9110 §12.5).

use std::cmp::Reverse;

use http::header::{
    ACCEPT_ENCODING, ACCEPT_LANGUAGE, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LANGUAGE,
};
use http::{HeaderMap, HeaderName};

use super::headers::{media_type, members, split_once};
use super::playlist_type::is_playlist_type;

/// The weight of a member that states none, in thousandths.
const FULL_WEIGHT: u16 = 1000;

/// Which requests may have a response that varies on Accept-Encoding.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Audience {
    /// It is not compressed, and would not have been for anybody.
    Everybody,
    /// It is not compressed, but might have been on request.
    WithoutGzip,
    /// Those that accept this coding.
    Accepting(Box<[u8]>),
}

/// The members of a list in lower case, with their weights. A weight that is not valid stays part
/// of the name.
fn weighted(request: &HeaderMap, name: HeaderName) -> impl Iterator<Item = (Vec<u8>, u16)> {
    let lines = request.get_all(name).into_iter();
    let members = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    members.filter_map(|member| {
        let mut member = member.to_ascii_lowercase();
        member.retain(|byte| !byte.is_ascii_whitespace());
        if let Some((name, parameter)) = split_once(&member, b';')
            && !name.is_empty()
            && let Some(weight) = weight_in(parameter)
        {
            return Some((name.to_vec(), weight));
        }
        (!member.is_empty()).then_some((member, FULL_WEIGHT))
    })
}

fn weight_in(parameter: &[u8]) -> Option<u16> {
    let weight: f32 = str::from_utf8(parameter.strip_prefix(b"q=")?)
        .ok()?
        .parse()
        .ok()?;
    (0.0..=1.0)
        .contains(&weight)
        .then(|| (weight * 1000.0).round() as u16)
}

fn accepts(request: &HeaderMap, coding: &[u8]) -> bool {
    weighted(request, ACCEPT_ENCODING).any(|(name, weight)| name == coding && weight > 0)
}

/// A content coding that this node can apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coding {
    Gzip,
    Brotli,
}

impl Coding {
    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Brotli => "br",
        }
    }

    /// The coding that a request likes best, unless it accepts neither or prefers plain bytes.
    pub fn preferred_by(request: &HeaderMap) -> Option<Self> {
        let members: Vec<_> = weighted(request, ACCEPT_ENCODING).collect();
        let weight_of = |wanted: &str| {
            Some(
                members
                    .iter()
                    .find(|(name, _)| name == wanted.as_bytes())?
                    .1,
            )
        };
        let weight = |coding: &Self| weight_of(coding.name()).or(weight_of("*")).unwrap_or(0);
        let best = [Self::Gzip, Self::Brotli].into_iter().max_by_key(weight)?;
        (weight(&best) >= weight_of("identity").unwrap_or(0).max(1)).then_some(best)
    }
}

/// Whether a response is text that a cache may compress. Origins often give segments and playlists
/// a wrong Content-Type, so a well-known ending of the path overrules it.
pub fn is_compressible(path: &str, response: &HeaderMap) -> bool {
    const MEDIA: [&str; 12] = [
        "ts", "m2ts", "m4s", "mp4", "m4a", "m4v", "cmfv", "cmfa", "aac", "mp3", "webm", "mkv",
    ];
    const TEXT: [&str; 8] = ["m3u8", "m3u", "mpd", "f4m", "vtt", "webvtt", "srt", "ttml"];
    let ending = path.rsplit_once('.').map_or("", |(_, ending)| ending);
    let is_among = |endings: &[&str]| {
        endings
            .iter()
            .any(|known| ending.eq_ignore_ascii_case(known))
    };
    let forbids =
        members(response, CACHE_CONTROL).any(|name| name.eq_ignore_ascii_case(b"no-transform"));
    if forbids || response.contains_key(CONTENT_ENCODING) || is_among(&MEDIA) {
        return false;
    }
    let kind = media_type(response);
    let ends_like_text = ["xml", "json", "javascript", "subrip", "/f4m"]
        .iter()
        .any(|end| kind.ends_with(end.as_bytes()));
    let is_text = kind.starts_with(b"text/") || ends_like_text || is_playlist_type(&kind);
    (is_text || is_among(&TEXT)) && !is_endless(response)
}

/// Whether a response is a camera's, a radio station's or a feed of events.
pub(super) fn is_endless(response: &HeaderMap) -> bool {
    const TYPES: [&str; 3] = [
        "multipart/x-mixed-replace",
        "text/event-stream",
        "application/stream+json",
    ];
    let kind = media_type(response);
    let is_icecast = |name: &HeaderName| name.as_str().starts_with("icy-");
    TYPES.iter().any(|endless| endless.as_bytes() == kind) || response.keys().any(is_icecast)
}

/// Whether a response is video, audio or the like, which compression does not shrink.
fn is_media(response: &HeaderMap) -> bool {
    let kind = media_type(response);
    let is_binary = kind.starts_with(b"video/")
        || kind.starts_with(b"audio/")
        || kind.starts_with(b"image/")
        || kind.ends_with(b"/mp4")
        || kind.ends_with(b"/octet-stream");
    is_binary && !is_playlist_type(&kind) && !kind.ends_with(b"xml")
}

impl Audience {
    pub fn of(response: &HeaderMap, request: &HeaderMap) -> Self {
        let codings: Vec<_> = members(response, CONTENT_ENCODING)
            .filter(|coding| !coding.eq_ignore_ascii_case(b"identity"))
            .collect();
        if !codings.is_empty() {
            Self::Accepting(codings.join(&b',').to_ascii_lowercase().into())
        } else if is_media(response) || accepts(request, b"gzip") {
            Self::Everybody
        } else {
            Self::WithoutGzip
        }
    }

    pub fn includes(&self, request: &HeaderMap) -> bool {
        match self {
            Self::Everybody => true,
            Self::WithoutGzip => !accepts(request, b"gzip"),
            Self::Accepting(coding) => accepts(request, coding),
        }
    }
}

/// The request's languages, best first and otherwise in alphabetical order.
fn languages(request: &HeaderMap) -> Vec<(Vec<u8>, u16)> {
    let mut languages: Vec<_> = weighted(request, ACCEPT_LANGUAGE).collect();
    languages.sort_by(|a, b| (Reverse(a.1), &a.0).cmp(&(Reverse(b.1), &b.0)));
    languages
}

/// One spelling for all the Accept-Language headers that mean the same.
pub(super) fn normalised_languages(request: &HeaderMap) -> Vec<u8> {
    let spell = |(mut name, weight): (Vec<u8>, u16)| {
        if weight < FULL_WEIGHT {
            name.extend(format!(";q={}", f32::from(weight) / 1000.0).bytes());
        }
        name
    };
    let spelt: Vec<_> = languages(request).into_iter().map(spell).collect();
    spelt.join(&b',')
}

/// The response's language in lower case, if it states exactly one.
pub(super) fn language_of(response: &HeaderMap) -> Option<Box<[u8]>> {
    match members(response, CONTENT_LANGUAGE).collect::<Vec<_>>()[..] {
        [only] => Some(only.to_ascii_lowercase().into()),
        _ => None,
    }
}

/// Whether the request puts `language` before every other.
pub(super) fn prefers(request: &HeaderMap, language: &[u8]) -> bool {
    let languages = languages(request);
    let runner_up = languages.get(1).map_or(0, |(_, weight)| *weight);
    languages
        .first()
        .is_some_and(|(best, weight)| best == language && *weight > runner_up)
}
