//! `spancast sign`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};

use super::location::Location;
use crate::config::{Secret, lifetime, signing_keys};
use crate::http_cache::playlist::is_playlist;
use crate::http_cache::signing::{SigningKeys, Token};

#[derive(clap::Args)]
pub struct Arguments {
    /// A path or a URL; the host is kept, and is not signed
    url: String,
    /// Cover everything under this folder [default: a playlist's own folder, and else the one URL]
    #[arg(long, value_name = "PATH")]
    prefix: Option<String>,
    /// How long the URL works; a stream needs it until its last segment
    #[arg(long, value_name = "TIME", default_value = "6h", value_parser = lifetime)]
    expires_in: Duration,
    /// A file with the signing key, in place of SPANCAST_SIGNING_KEY
    #[arg(long, value_name = "FILE", env = "SPANCAST_SIGNING_KEY_FILE")]
    signing_key_file: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let secrets = signing_keys(arguments.signing_key_file.as_deref())?;
    let keys = SigningKeys::new(secrets.iter().map(Secret::expose))
        .context("set SPANCAST_SIGNING_KEY, or give --signing-key-file")?;
    let mut url = Location::parse(&arguments.url)?;
    url.target = Token::take_from(&url.target).map_or(url.target, |(_, rest)| rest);
    let folder = match &arguments.prefix {
        Some(prefix) => Some(format!(
            "{}/",
            Location::parse(prefix)
                .context("--prefix")?
                .path()
                .trim_end_matches('/')
        )),
        None => {
            let own = url
                .path()
                .rfind('/')
                .filter(|_| is_playlist(url.path()))
                .map(|end| url.path()[..=end].to_owned());
            ensure!(
                own.as_deref() != Some("/"),
                "a token for this playlist's folder would open every path; give --prefix / if that is meant"
            );
            own
        }
    };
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
