//! `spancast sign`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};

use super::location::Location;
use crate::config::{Secret, lifetime, signing_keys};
use crate::http_cache::playlist::is_playlist;
use crate::http_cache::signing::{SigningKeys, Token};

/// The arguments of `spancast sign`.
#[derive(clap::Args)]
pub struct Arguments {
    /// Path or URL to sign; the host is printed unchanged, and is not covered by the signature
    url: String,
    /// Make the signature valid for everything under this directory [default: a playlist's own
    /// directory, or else only this URL]
    #[arg(long, value_name = "PATH")]
    prefix: Option<String>,
    /// How long the URL stays valid; for a stream, it must last until the final segment is
    /// requested
    #[arg(long, value_name = "TIME", default_value = "6h", value_parser = lifetime)]
    expires_in: Duration,
    /// File with the signing key, instead of SPANCAST_SIGNING_KEY
    #[arg(long, value_name = "FILE", env = "SPANCAST_SIGNING_KEY_FILE")]
    signing_key_file: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let secrets = signing_keys(arguments.signing_key_file.as_deref())?;
    let keys = SigningKeys::new(secrets.iter().map(Secret::expose))
        .context("set SPANCAST_SIGNING_KEY, or give --signing-key-file")?;
    let mut url = Location::parse(&arguments.url)?;
    if let Some((_, unsigned)) = Token::take_from(&url.target) {
        url.target = unsigned;
    }
    let folder = signed_folder(&url, arguments.prefix.as_deref())?;
    if let Some(folder) = &folder {
        ensure!(
            url.path().starts_with(folder),
            "{} is not under {folder}",
            url.path()
        );
    }
    let depth = folder.map(|folder| folder.matches('/').count() - 1);
    let signed = keys
        .sign(&url.target, depth, SystemTime::now() + arguments.expires_in)
        .context("cannot sign this URL")?;
    Ok(writeln!(io::stdout(), "{}{signed}", url.root)?)
}

/// The directory that the signature covers, with a trailing slash; `None` for a single URL.
fn signed_folder(url: &Location, prefix: Option<&str>) -> Result<Option<String>> {
    if let Some(prefix) = prefix {
        let prefix = Location::parse(prefix).context("--prefix")?;
        return Ok(Some(format!("{}/", prefix.path().trim_end_matches('/'))));
    }
    let path = url.path();
    if !is_playlist(path) {
        return Ok(None);
    }
    let folder = path.rfind('/').map(|end| path[..=end].to_owned());
    ensure!(
        folder.as_deref() != Some("/"),
        "a token for this playlist's folder would open every path; give --prefix / if that is meant"
    );
    Ok(folder)
}
