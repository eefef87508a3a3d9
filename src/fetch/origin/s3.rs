//! A private S3 bucket as an origin. Viewers may read its objects with the node's credentials, and do nothing else.

use std::time::SystemTime;

use anyhow::{Context, Result};
use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, ETAG, HOST, RETRY_AFTER};
use http::{HeaderMap, HeaderName, Request, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::message::OriginResponse;
use crate::config::{OriginSettings, s3_credentials};
use crate::http_cache::{Key, remove_where};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~')
    .remove(b'/');

/// The region and credentials with which a bucket's requests are signed.
pub(super) struct Bucket {
    region: String,
    credentials: Credentials,
}

fn is_amazon_header(name: &HeaderName) -> bool {
    name.as_str().starts_with("x-amz-")
}

pub(super) fn remove_amazon_headers(headers: &mut HeaderMap) {
    remove_where(headers, is_amazon_header);
}

/// Removes the response headers that are about the store, and not about the object.
pub(super) fn remove_store_headers(headers: &mut HeaderMap) {
    const PREFIXES: [&str; 5] = [
        "x-amz-",
        "x-minio-",
        "x-goog-",
        "x-guploader-",
        "x-ratelimit-",
    ];
    remove_where(headers, |name| {
        PREFIXES
            .iter()
            .any(|prefix| name.as_str().starts_with(prefix))
    });
}

/// Whether an error code of S3's means that the key, its token or the signature is no good.
pub(super) fn blames_credentials(code: &str) -> bool {
    const CODES: [&str; 9] = [
        "AccountProblem",
        "AllAccessDisabled",
        "AuthorizationHeaderMalformed",
        "ExpiredToken",
        "InvalidAccessKeyId",
        "InvalidSecurity",
        "RequestTimeTooSkewed",
        "SignatureDoesNotMatch",
        "TokenRefreshRequired",
    ];
    CODES.contains(&code) || code.starts_with("InvalidToken")
}

/// A target's path in the one spelling that a signature covers, and without its query.
pub(super) fn object_path(target: &str) -> String {
    let path: Vec<u8> = percent_decode_str(target.split('?').next().unwrap_or_default()).collect();
    percent_encode(&path, ESCAPED).to_string()
}

impl Bucket {
    pub fn of(settings: &OriginSettings) -> Result<Option<Self>> {
        let Some(region) = settings
            .s3_region
            .as_ref()
            .map(|region| region.to_ascii_lowercase())
        else {
            return Ok(None);
        };
        Ok(Some(Self {
            region,
            credentials: s3_credentials(
                settings.s3_credentials_file.as_deref(),
                &settings.s3_profile,
            )?,
        }))
    }

    pub fn sign<B>(&self, request: &mut Request<B>) -> Result<()> {
        let host = request
            .uri()
            .authority()
            .context("the URL has no host")?
            .as_str()
            .parse()?;
        request.headers_mut().entry(HOST).or_insert(host);
        let mut settings = SigningSettings::default();
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        let identity = self.credentials.clone().into();
        let parameters = SigningParams::builder()
            .identity(&identity)
            .region(&self.region)
            .name("s3")
            .settings(settings);
        let parameters = parameters.time(SystemTime::now()).build()?.into();
        let signed = request
            .headers()
            .iter()
            .filter(|(name, _)| *name == HOST || is_amazon_header(name));
        let signed = signed.filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
        let signable = SignableRequest::new(
            request.method().as_str(),
            request.uri().to_string(),
            signed,
            SignableBody::empty(),
        );
        let (instructions, _) = sign(signable?, &parameters)?.into_parts();
        instructions.apply_to_request_http1x(request);
        Ok(())
    }
}

/// Lets only objects through. S3's errors quote the access key and the signed request, and a response
/// with no ETag is a listing. Returns the code of an error, or else an empty string.
pub(super) async fn keep_private(response: &mut OriginResponse, key: &Key) -> String {
    // MinIO gives the code here too, which is all that a response to HEAD has.
    let stated_code = response.headers.get("x-minio-error-code").cloned();
    remove_store_headers(&mut response.headers);
    if response.status == StatusCode::NOT_MODIFIED
        || (response.status.is_success() && response.headers.contains_key(ETAG))
    {
        return String::new();
    }
    if response.status.is_success() {
        response.status = StatusCode::NOT_FOUND;
    }
    let text = response
        .body
        .next()
        .await
        .ok()
        .flatten()
        .unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let code = match text.split_once("<Code>") {
        Some((_, rest)) => rest,
        None => stated_code
            .as_ref()
            .and_then(|code| code.to_str().ok())
            .unwrap_or_default(),
    };
    let code: String = code
        .chars()
        .take_while(char::is_ascii_alphanumeric)
        .take(64)
        .collect();
    if matches!(response.status.as_u16(), 301..=403) && !blames_credentials(&code) {
        tracing::warn!("S3 answers {key} with {} {code}", response.status.as_u16());
    }
    if response.status.is_redirection() {
        response.status = StatusCode::BAD_GATEWAY;
    }
    response.body.discard();
    let kept = [CONTENT_RANGE, RETRY_AFTER]
        .into_iter()
        .filter_map(|name| Some((name.clone(), response.headers.remove(name)?)));
    response.headers = kept.chain([(CONTENT_LENGTH, 0.into())]).collect();
    code
}
