//! `spancast purge`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};

use super::admin_client::{AdminClient, Credentials, DEFAULT_ADMIN_URL};
use crate::config::BaseUrl;
use crate::http_cache::Purge;
use crate::overlay::NodeName;
use crate::wire::Purged;

const TIMEOUT: Duration = Duration::from_secs(15);
/// The exit code when the purge is stored but some nodes have yet to apply it.
const EXIT_PENDING: u8 = 3;

/// The arguments of `spancast purge`.
#[derive(clap::Args)]
#[command(after_help = "Exits with 3 if the purge is stored but some nodes have not confirmed it.")]
pub struct Arguments {
    #[command(flatten)]
    scope: Scope,
    /// Mark the content stale instead of removing it, so that it is revalidated
    #[arg(long)]
    soft: bool,
    /// URL of a node's admin port; a node in a cluster forwards the purge to the whole cluster
    #[arg(long, value_name = "URL", default_value = DEFAULT_ADMIN_URL, env = "SPANCAST_ADMIN")]
    admin: BaseUrl,
    /// URL of a manager, instead of --admin; if there are several, the first that responds is used
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    manager: Vec<BaseUrl>,
    #[command(flatten)]
    credentials: Credentials,
}

/// The arguments that select what to purge. Exactly one must be given.
#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Scope {
    /// URL or path to purge, including its query; all its variants are purged
    #[arg(value_name = "URL")]
    target: Option<String>,
    /// Same as the URL argument
    #[arg(long)]
    url: Option<String>,
    /// Purge every URL whose path begins with this prefix
    #[arg(long, value_name = "PATH")]
    prefix: Option<String>,
    /// Purge every response that has this tag in Surrogate-Key or Cache-Tag
    #[arg(long)]
    tag: Option<String>,
}

pub async fn run(arguments: Arguments) -> Result<ExitCode> {
    let scope = arguments.scope;
    let purge = Purge {
        url: scope.url.or(scope.target),
        prefix: scope.prefix,
        tag: scope.tag,
        soft: arguments.soft,
    };
    let client = AdminClient::new(arguments.credentials)?;
    // A malformed purge is refused here, before anything is sent.
    purge.rule()?;
    if [&purge.url, &purge.prefix]
        .into_iter()
        .flatten()
        .any(|text| text.contains('*'))
    {
        eprintln!("warning: * matches only itself; to purge by prefix, give --prefix without it");
    }
    let base = client
        .choose_manager(&arguments.manager)
        .await
        .unwrap_or(&arguments.admin);
    let purged = client.post(base, "/v1/purge", &purge, TIMEOUT).await;
    let Purged { applied, pending } =
        purged.with_context(|| format!("the purge at {base} is not complete"))?;
    let list = |names: &[NodeName]| {
        names
            .iter()
            .map(NodeName::to_string)
            .collect::<Vec<_>>()
            .join(", ")
    };
    if applied.is_empty() {
        println!("stored");
    } else {
        println!("purged on {}", list(&applied));
    }
    if pending.is_empty() {
        return Ok(ExitCode::SUCCESS);
    }
    println!("not yet confirmed by {}", list(&pending));
    eprintln!(
        "A node that is gone for good can be dismissed: send the manager DELETE /v1/nodes/NAME, with the admin token"
    );
    Ok(EXIT_PENDING.into())
}
