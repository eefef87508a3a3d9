//! A private S3 bucket as an origin. The node lends viewers its right to read objects, and no other.

use std::time::SystemTime;

use anyhow::Result;
use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings, UriPathNormalizationMode,
    sign,
};
use aws_sigv4::sign::v4::SigningParams;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, ETAG, HOST, RETRY_AFTER};
use http::{HeaderMap, HeaderName, Request, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::Reply;
use crate::config::{OriginSettings, s3_credentials};
use crate::semantics::Key;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

pub(super) struct Bucket {
    region: String,
    credentials: Credentials,
}

fn is_amazons(name: &HeaderName) -> bool {
    name.as_str().starts_with("x-amz-")
}

pub(super) fn remove_amazon_fields(fields: &mut HeaderMap) {
    for name in fields.keys().filter(|name| is_amazons(name)).cloned().collect::<Vec<_>>() {
        fields.remove(name);
    }
}

/// A target's path in the one spelling that a signature covers, and without its query.
pub(super) fn object_path(target: &str) -> String {
    let path: Vec<u8> = percent_decode_str(target.split('?').next().unwrap_or_default()).collect();
    percent_encode(&path, ESCAPED).to_string()
}

impl Bucket {
    pub fn of(settings: &OriginSettings) -> Result<Option<Self>> {
        let Some(region) = settings.s3_region.as_ref().map(|region| region.to_ascii_lowercase()) else {
            return Ok(None);
        };
        Ok(Some(Self {
            region,
            credentials: s3_credentials(settings.s3_credentials_file.as_deref(), &settings.s3_profile)?,
        }))
    }

    pub fn sign<B>(&self, request: &mut Request<B>) -> Option<()> {
        let host = request.uri().authority()?.as_str().parse().ok()?;
        request.headers_mut().entry(HOST).or_insert(host);
        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let identity = self.credentials.clone().into();
        let parameters =
            SigningParams::builder().identity(&identity).region(&self.region).name("s3").settings(settings);
        let parameters = parameters.time(SystemTime::now()).build().ok()?.into();
        let signed = request.headers().iter().filter(|(name, _)| *name == HOST || is_amazons(name));
        let signed = signed.filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
        let signable =
            SignableRequest::new(request.method().as_str(), request.uri().to_string(), signed, SignableBody::empty());
        sign(signable.ok()?, &parameters).ok()?.into_parts().0.apply_to_request_http1x(request);
        Some(())
    }
}

/// Lets only objects through. S3's errors quote the access key and the signed request, and a reply
/// with no ETag is a listing.
pub(super) async fn keep_private(reply: &mut Reply, key: &Key) {
    remove_amazon_fields(&mut reply.fields);
    if reply.status == StatusCode::NOT_MODIFIED || (reply.status.is_success() && reply.fields.contains_key(ETAG)) {
        return;
    }
    if reply.status.is_success() {
        reply.status = StatusCode::NOT_FOUND;
    }
    let text = reply.body.next().await.ok().flatten().unwrap_or_default();
    if matches!(reply.status.as_u16(), 301..=403) {
        let text = String::from_utf8_lossy(&text);
        let code =
            text.split_once("<Code>").map_or("", |(_, rest)| rest).chars().take_while(char::is_ascii_alphanumeric);
        tracing::warn!("S3 answers {key} with {} {}", reply.status.as_u16(), code.take(64).collect::<String>());
    }
    if reply.status.is_redirection() {
        reply.status = StatusCode::BAD_GATEWAY;
    }
    reply.body.discard();
    let kept =
        [CONTENT_RANGE, RETRY_AFTER].into_iter().filter_map(|name| Some((name.clone(), reply.fields.remove(name)?)));
    reply.fields = kept.chain([(CONTENT_LENGTH, 0.into())]).collect();
}
