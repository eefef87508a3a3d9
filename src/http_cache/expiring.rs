//! Tells which URLs look like signed links. The origin checks such a link once for each request, so
//! a transfer that began in time must not be continued by a later one.

use std::ops::Range;

use super::key::parameter_name;

/// Found within the parameter names of the common signing schemes.
const NAME_PARTS: [&str; 11] = [
    "sig", "token", "exp", "auth", "hash", "hmac", "md5", "key", "policy", "secure", "hdn",
];
/// Unix times from 2020 to 2100.
const TIMES: Range<u64> = 1_577_836_800..4_102_444_800;

pub fn may_expire(target: &str) -> bool {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let is_time = |text: &str| text.parse().is_ok_and(|time| TIMES.contains(&time));
    let is_signature = |parameter: &str| {
        let name = parameter_name(parameter).to_ascii_lowercase();
        NAME_PARTS.iter().any(|part| name.contains(part)) || parameter.split('=').any(is_time)
    };
    let is_signed_folder = |folder: &str| {
        folder
            .split([',', '~'])
            .any(|part| is_time(part) || (part.contains('=') && is_signature(part)))
    };
    query.split('&').any(is_signature) || path.split('/').any(is_signed_folder)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signatures_and_deadlines_mark_a_link() {
        for target in [
            "/a.mp4?X-Amz-Date=20260101T000000Z&X-Amz-Signature=ab",
            "/a.mp4?st=ab&e=1798000000",
            "/a.mp4?md5=ab",
            "/ab/1798000000/a.mp4",
            "/st=1~exp=2/a.mp4",
        ] {
            assert!(may_expire(target), "{target}");
        }
        for target in [
            "/a.mp4",
            "/keynote/design.mp4?v=2&t=90",
            "/1798000000.ts",
            "/a?CMCD=bl%3D100",
        ] {
            assert!(!may_expire(target), "{target}");
        }
    }
}
