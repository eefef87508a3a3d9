//! `spancast purge`.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use crate::config::{BaseUrl, Security};
use crate::overlay::NodeName;
use crate::semantics::Purge;
use crate::wire::{Problem, Purged, http_client};

const PATIENCE: Duration = Duration::from_secs(15);
/// The purge is stored, and some nodes have yet to apply it.
const PENDING: u8 = 3;

#[derive(clap::Args)]
#[command(after_help = "Exits with 3 if the purge is stored but some live nodes have not confirmed it.")]
pub struct Arguments {
    #[command(flatten)]
    what: What,
    /// Mark it stale, so that it is revalidated and not fetched anew
    #[arg(long)]
    soft: bool,
    /// A node's admin port; a member passes the purge to its whole cluster
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:9080", env = "SPANCAST_ADMIN")]
    admin: BaseUrl,
    /// A manager, in place of --admin
    #[arg(long, value_name = "URL")]
    manager: Option<BaseUrl>,
    /// A file with the admin token, in place of SPANCAST_ADMIN_TOKEN
    #[arg(long, value_name = "FILE", env = "SPANCAST_ADMIN_TOKEN_FILE")]
    admin_token_file: Option<PathBuf>,
    /// PEM certificates to trust, in place of the system's
    #[arg(long, value_name = "FILE", env = "SPANCAST_CLUSTER_CA")]
    cluster_ca: Option<PathBuf>,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct What {
    /// One URL or path, with its query; all its variants go
    #[arg(value_name = "URL")]
    target: Option<String>,
    /// The same, as a flag
    #[arg(long)]
    url: Option<String>,
    /// Every URL whose path begins so
    #[arg(long, value_name = "PATH")]
    prefix: Option<String>,
    /// Every reply with this word in Surrogate-Key or Cache-Tag
    #[arg(long)]
    tag: Option<String>,
}

pub async fn run(arguments: Arguments) -> Result<ExitCode> {
    let Arguments { what: What { target, url, prefix, tag }, soft, admin, manager, admin_token_file, cluster_ca } =
        arguments;
    let (purge, base) = (Purge { url: url.or(target), prefix, tag, soft }, manager.unwrap_or(admin));
    purge.rule()?;
    let mut request = http_client(cluster_ca.as_deref())?.build()?.post(format!("{base}/v1/purge")).json(&purge);
    if let Some(token) = (Security { admin_token_file, ..Security::default() }).secrets()?.admin {
        request = request.bearer_auth(token.expose());
    }
    let exchange = async {
        let response = request.timeout(PATIENCE).send().await.map_err(reqwest::Error::without_url)?;
        let (status, body) = (response.status(), response.bytes().await?);
        serde_json::from_slice::<Purged>(&body).map_err(|_| anyhow!("{}", Problem::read(status, &body)))
    };
    let Purged { applied, pending } = exchange.await.with_context(|| format!("cannot purge at {base}"))?;
    let list = |names: &[NodeName]| names.iter().map(NodeName::to_string).collect::<Vec<_>>().join(", ");
    println!("{}", if applied.is_empty() { "stored".to_owned() } else { format!("purged on {}", list(&applied)) });
    if pending.is_empty() {
        return Ok(ExitCode::SUCCESS);
    }
    println!("not yet confirmed by {}", list(&pending));
    Ok(PENDING.into())
}
