//! Object versions, which tell whether the bytes of two responses belong to the same object.

use http::StatusCode;
use http::header::CONTENT_ENCODING;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use super::etag::is_strong;
use super::head::Head;
use crate::config::Validation;

/// The identity of an object's bytes. Slices are combined only if their versions are equal, on one
/// node or across nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Version {
    /// A digest of a strong validator: any response that gives the same one has the same bytes.
    Validated([u8; 16]),
    /// A random identifier for the bytes of a single response.
    Single([u8; 16]),
}

/// Which copy of an object one node wants from another.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WantedCopy {
    /// Any fresh copy. If it is of the version that the requester holds, its head is enough.
    Fresh { held: Option<Version> },
    /// More bytes of a version that the requester has part of.
    Of(Version),
}

impl Version {
    /// `None` if the response has no strong validator.
    pub fn validated(head: &Head, validation: Validation) -> Option<Self> {
        let strong_date = head
            .strong_last_modified()
            .map(|modified| httpdate::fmt_http_date(modified).into_bytes());
        let validator = match (&head.etag, strong_date) {
            (None, strong_date) => strong_date?,
            (Some(_), Some(strong_date)) if validation == Validation::LastModified => strong_date,
            (Some(etag), _) if head.strong_etag().is_some() => etag.as_bytes().to_vec(),
            // A compressor may give other bytes each time, which is why it weakens the ETag.
            (Some(_), _) if head.header(CONTENT_ENCODING).next().is_some() => return None,
            (Some(weak), strong_date) => [&strong_date?, weak.as_bytes()].concat(),
        };
        let mut digest = Context::new(&SHA256);
        digest.update(&validator);
        // Origins that compress on the fly often keep the ETag of the plain file.
        for coding in head.header(CONTENT_ENCODING) {
            digest.update(b"\n");
            digest.update(coding.as_bytes());
        }
        let digest = *digest.finish().as_ref().first_chunk()?;
        (head.status == StatusCode::OK).then_some(Self::Validated(digest))
    }

    /// Whether this version of `head` rests on a weak ETag and a date together. Release 0.1.0 cannot
    /// fetch more bytes of such a version.
    pub fn uses_weak_etag(self, head: &Head) -> bool {
        head.etag
            .as_ref()
            .is_some_and(|etag| !is_strong(etag.as_bytes()))
            && Self::validated(head, Validation::Strict) == Some(self)
    }

    pub fn has_strong_validator(self) -> bool {
        matches!(self, Self::Validated(_))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::{date, head};

    fn strict(lines: &str) -> Option<Version> {
        Version::validated(&head(200, lines), Validation::Strict)
    }

    #[test]
    fn only_strong_validators_make_a_version() {
        assert!(strict("ETag: \"a\"").is_some());
        assert!(strict(&format!("Last-Modified: {}", date(-1))).is_some());
        assert_eq!(strict(&format!("Last-Modified: {}", date(0))), None);
        let weak = format!("ETag: W/\"a\"\nLast-Modified: {}", date(-9));
        assert!(strict(&weak).is_some());
        assert_eq!(strict(&format!("{weak}\nContent-Encoding: gzip")), None);
        assert_eq!(strict("ETag: W/\"a\""), None);
        assert_eq!(strict(""), None);
    }

    #[test]
    fn an_etag_made_from_this_second_counts_only_with_a_stated_lifetime() {
        let young = format!("ETag: \"6553f100-9\"\nLast-Modified: {}", date(0));
        assert_eq!(strict(&young), None);
        assert!(strict(&format!("{young}\nCache-Control: max-age=5")).is_some());
    }

    #[test]
    fn a_coding_makes_another_version() {
        assert_ne!(
            strict("ETag: \"a\""),
            strict("ETag: \"a\"\nContent-Encoding: gzip")
        );
    }

    #[test]
    fn replicas_agree_only_under_the_looser_rule() {
        let [a, b] = ["a", "b"].map(|tag| {
            head(
                200,
                &format!("ETag: \"{tag}\"\nLast-Modified: {}", date(-9)),
            )
        });
        assert_ne!(
            Version::validated(&a, Validation::Strict),
            Version::validated(&b, Validation::Strict)
        );
        assert_eq!(
            Version::validated(&a, Validation::LastModified),
            Version::validated(&b, Validation::LastModified)
        );
    }
}
