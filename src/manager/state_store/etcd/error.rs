//! The ways in which a request to etcd fails, each with what the operator can do about it.

use std::error::Error;
use std::io;

use http::StatusCode;
use rustls::AlertDescription;
use serde_json::Value;

/// Why a request to etcd failed.
#[derive(Debug, thiserror::Error)]
pub enum EtcdError {
    #[error("no response")]
    NoResponse(#[source] reqwest::Error),
    #[error("no response in time")]
    TimedOut,
    #[error(
        "it has no JSON gateway at /v3; use etcd 3.4 or later, started with --enable-grpc-gateway=true"
    )]
    NoGateway,
    #[error("its certificate is not trusted; it must name this host and be signed by --etcd-ca")]
    UntrustedServer(#[source] reqwest::Error),
    #[error("it asks for a client certificate; give --etcd-cert and --etcd-key")]
    CertificateMissing(#[source] reqwest::Error),
    #[error(
        "it refused the certificate in --etcd-cert, which must be current, allow client authentication, and be signed by etcd's --trusted-ca-file"
    )]
    CertificateRefused(#[source] reqwest::Error),
    #[error(
        "with authentication on, its JSON gateway refuses a client certificate that has a CommonName; give an --etcd-cert without one, and log in with --etcd-user"
    )]
    CommonName,
    #[error(
        "it asks for a user and a password; give --etcd-user, and SPANCAST_ETCD_PASSWORD or --etcd-password-file"
    )]
    LoginRequired,
    #[error("it refused the password; check --etcd-user and its password")]
    WrongPassword,
    #[error("cannot read the password: {0:#}")]
    UnreadablePassword(anyhow::Error),
    #[error("its authentication is not enabled")]
    AuthDisabled,
    #[error("it no longer accepts the token of the last login")]
    TokenExpired,
    #[error(
        "permission denied; --etcd-user needs a role with readwrite permission on the keys under --etcd-prefix"
    )]
    PermissionDenied,
    #[error("the revision has been compacted")]
    Compacted,
    #[error("its database is full; compact and defragment it, then run `etcdctl alarm disarm`")]
    DatabaseFull,
    /// Any other error response, such as that of a member which has no leader or is overloaded.
    #[error("{0}")]
    Other(String),
}

impl EtcdError {
    /// Whether this is the decision of the whole etcd cluster, which another member would repeat.
    pub fn is_final(&self) -> bool {
        matches!(
            self,
            Self::LoginRequired
                | Self::WrongPassword
                | Self::UnreadablePassword(_)
                | Self::PermissionDenied
                | Self::Compacted
                | Self::DatabaseFull
        )
    }

    /// Classifies a request that got no HTTP response.
    pub fn from_transport(cause: reqwest::Error, has_certificate: bool) -> Self {
        use AlertDescription::*;
        let is_client_refused = match tls_error(&cause) {
            Some(rustls::Error::InvalidCertificate(_)) => return Self::UntrustedServer(cause),
            Some(rustls::Error::AlertReceived(alert)) => matches!(
                alert,
                BadCertificate
                    | CertificateExpired
                    | CertificateRequired
                    | CertificateRevoked
                    | CertificateUnknown
                    | UnknownCA
                    | UnsupportedCertificate
            ),
            _ => false,
        };
        if !is_client_refused {
            Self::NoResponse(cause)
        } else if has_certificate {
            Self::CertificateRefused(cause)
        } else {
            Self::CertificateMissing(cause)
        }
    }

    /// Classifies an error that the gateway sent as JSON. One gRPC code covers several of these, so
    /// they are told apart by their text, as etcd's own client does.
    pub fn from_json(status: StatusCode, json: &Value) -> Self {
        // A streaming route, such as that for renewing a lease, nests its error.
        let message = json["message"]
            .as_str()
            .or(json["error"]["message"].as_str())
            .unwrap_or("it refused");
        let says = |text| message.contains(text);
        if says("invalid auth token")
            || says("revision of auth store is old")
            || says("revision in header is old")
        {
            Self::TokenExpired
        } else if says("user name is empty") {
            Self::LoginRequired
        } else if says("authentication failed") {
            Self::WrongPassword
        } else if says("authentication is not enabled") {
            Self::AuthDisabled
        } else if says("permission denied") {
            Self::PermissionDenied
        } else if says("has been compacted") {
            Self::Compacted
        } else if says("database space exceeded") {
            Self::DatabaseFull
        } else {
            Self::Other(format!("{message} ({status})"))
        }
    }

    /// Classifies a response that is not JSON, and so did not come from the gateway.
    pub fn from_text(status: StatusCode, body: &[u8]) -> Self {
        if status == StatusCode::NOT_FOUND {
            Self::NoGateway
        } else if String::from_utf8_lossy(body).contains("CommonName") {
            Self::CommonName
        } else {
            Self::Other(format!("the response is not JSON ({status})"))
        }
    }
}

/// The TLS error among the causes of `error`, if there is one.
fn tls_error<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a rustls::Error> {
    if let Some(found) = error.downcast_ref() {
        return Some(found);
    }
    // The `source` of an I/O error skips the error that it wraps.
    match error.downcast_ref::<io::Error>() {
        Some(wrapper) => tls_error(wrapper.get_ref()?),
        None => tls_error(error.source()?),
    }
}

/// A failed request, with the endpoint at which it failed.
#[derive(Debug, thiserror::Error)]
#[error("etcd at {endpoint}")]
pub struct Failure {
    pub endpoint: String,
    #[source]
    pub cause: EtcdError,
}
