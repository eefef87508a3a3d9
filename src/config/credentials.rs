//! S3 credentials, from the environment or from a file in the format of `~/.aws/credentials`.

use std::path::Path;

use anyhow::{Context, Result};
use aws_credential_types::Credentials;

use super::text::read_text;

const MAX_FILE_SIZE: u64 = 1 << 20;
const KEYS: [&str; 3] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
];

pub fn s3_credentials(file: Option<&Path>, profile: &str) -> Result<Credentials> {
    let text = file
        .map(|file| read_text(file, MAX_FILE_SIZE))
        .transpose()?;
    let [id, secret, token] = KEYS.map(|key| {
        let value = match &text {
            Some(text) => value_in(text, profile, key).map(str::to_owned),
            None => std::env::var(key).ok(),
        };
        value
            .map(|value| value.trim().to_owned())
            .filter(|value| !value.is_empty())
    });
    let (id, secret) = id.zip(secret).with_context(|| match file {
        Some(file) => format!(
            "{} lacks aws_access_key_id or aws_secret_access_key under [{profile}]",
            file.display()
        ),
        None => format!(
            "an S3 origin needs {} and {}, or s3_credentials_file",
            KEYS[0], KEYS[1]
        ),
    })?;
    Ok(Credentials::new(id, secret, token, None, "spancast"))
}

/// Looks up a key in a profile. Lines above the first section count as the default profile, so that
/// a file of environment variables works too.
fn value_in<'a>(text: &'a str, profile: &str, key: &str) -> Option<&'a str> {
    let mut section = "default";
    for line in text.lines().map(str::trim) {
        if let Some((heading, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            section = heading.trim_start_matches("profile ").trim();
        }
        if let Some((name, value)) = line.trim_start_matches("export ").split_once('=')
            && section == profile
            && name.trim().eq_ignore_ascii_case(key)
        {
            return Some(value.trim().trim_matches(['"', '\'']));
        }
    }
    None
}
