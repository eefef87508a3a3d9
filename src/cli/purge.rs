//! `spancast purge`.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};

use super::operator::{Access, Operator, USUAL_ADMIN};
use crate::config::BaseUrl;
use crate::http_cache::Purge;
use crate::overlay::NodeName;
use crate::wire::Purged;

const TIMEOUT: Duration = Duration::from_secs(15);
/// The purge is stored, and some nodes have yet to apply it.
const PENDING: u8 = 3;

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 3 if the purge is stored but some live nodes have not confirmed it."
)]
pub struct Arguments {
    #[command(flatten)]
    what: What,
    /// Mark it stale, so that it is revalidated and not fetched anew
    #[arg(long)]
    soft: bool,
    /// A node's admin port; a member passes the purge to its whole cluster
    #[arg(long, value_name = "URL", default_value = USUAL_ADMIN, env = "SPANCAST_ADMIN")]
    admin: BaseUrl,
    /// A manager, in place of --admin; of several, the first that answers
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    manager: Vec<BaseUrl>,
    #[command(flatten)]
    access: Access,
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
    /// Every response with this word in Surrogate-Key or Cache-Tag
    #[arg(long)]
    tag: Option<String>,
}

pub async fn run(arguments: Arguments) -> Result<ExitCode> {
    let Arguments {
        what:
            What {
                target,
                url,
                prefix,
                tag,
            },
        soft,
        admin,
        manager,
        access,
    } = arguments;
    let (purge, operator) = (
        Purge {
            url: url.or(target),
            prefix,
            tag,
            soft,
        },
        Operator::new(access)?,
    );
    purge.rule()?;
    if [&purge.url, &purge.prefix]
        .into_iter()
        .flatten()
        .any(|text| text.contains('*'))
    {
        eprintln!(
            "warning: * matches only itself; to purge every URL that begins alike, give --prefix without it"
        );
    }
    let base = operator.choose(&manager).await.unwrap_or(&admin);
    let purged = operator.post(base, "/v1/purge", &purge, TIMEOUT).await;
    let Purged { applied, pending } =
        purged.with_context(|| format!("the purge at {base} is not complete"))?;
    let list = |names: &[NodeName]| {
        names
            .iter()
            .map(NodeName::to_string)
            .collect::<Vec<_>>()
            .join(", ")
    };
    println!(
        "{}",
        if applied.is_empty() {
            "stored".to_owned()
        } else {
            format!("purged on {}", list(&applied))
        }
    );
    if pending.is_empty() {
        return Ok(ExitCode::SUCCESS);
    }
    println!("not yet confirmed by {}", list(&pending));
    Ok(PENDING.into())
}
