//! `rowwatch streams`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use rowwatch::delivery::{Method, StreamConfig, Streams, Target, WebSocket, Webhook};
use rowwatch::journal::{OnFailure, Start};

use crate::failure::{Failure, Outcome};
use crate::listing::{Format, excerpt};
use crate::place::{Access, Place};
use crate::table::Cell;
use crate::{output, values};

const MAX_PEM_BYTES: u64 = 1 << 20;

/// Manage the streams that `serve` delivers
#[derive(clap::Subcommand)]
#[command(after_help = r"Examples:
  rowwatch streams add shop.db billing --webhook https://billing.example/hook --secret-env HOOK_SECRET
  rowwatch streams add shop.db board --websocket --broadcast --topic '^orders\.' --after head
  rowwatch streams reset shop.db billing --after 1000")]
pub enum Command {
    /// Store a stream, or replace all settings of one while it keeps its checkpoint
    Add(Box<Add>),
    /// List streams with their statistics
    List {
        /// A SQLite file or a postgres:// URL
        db: Place,
        #[command(flatten)]
        format: Format,
    },
    /// Let a stream run, and retry at once
    Start(Stream),
    /// Stop a stream at its checkpoint
    Stop(Stream),
    /// Move a stream's checkpoint
    Reset {
        #[command(flatten)]
        stream: Stream,
        /// A sequence number to go on after, `beginning` or `head`
        #[arg(long, value_name = "N", value_parser = values::position)]
        after: Start,
    },
    /// Delete a stream with its checkpoint
    Delete(Stream),
}

#[derive(clap::Args)]
pub struct Stream {
    /// A SQLite file or a postgres:// URL
    db: Place,
    /// The stream's name
    name: String,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("destination").required(true))]
pub struct Add {
    #[command(flatten)]
    stream: Stream,
    /// Send each batch to this URL
    #[arg(long, group = "destination", value_name = "URL")]
    webhook: Option<String>,
    /// Send each batch to one of the WebSocket clients, which acknowledges it
    #[arg(long, group = "destination")]
    websocket: bool,
    /// Send it to all of them instead, at most once
    #[arg(long, conflicts_with = "webhook")]
    broadcast: bool,
    /// Sign requests with the secret in this variable of the server's environment
    #[arg(long, value_name = "VAR", conflicts_with = "websocket")]
    secret_env: Option<String>,
    /// POST, PUT or PATCH
    #[arg(long, conflicts_with = "websocket", value_parser = method)]
    method: Option<Method>,
    /// A header for each request
    #[arg(long, value_name = "NAME=VALUE", conflicts_with = "websocket", value_parser = values::pair)]
    header: Vec<(String, String)>,
    /// Trust only the certificates in this PEM file
    #[arg(long, value_name = "FILE", conflicts_with = "websocket")]
    ca: Option<PathBuf>,
    /// Present the certificate and key in this PEM file
    #[arg(long, value_name = "FILE", conflicts_with = "websocket")]
    client_cert: Option<PathBuf>,
    /// The time for a request or an acknowledgement [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    timeout: Option<Duration>,
    /// Where a new stream begins: after a sequence number, at the `beginning` or at the `head`
    #[arg(long, value_name = "N", default_value = "beginning", value_parser = values::position)]
    after: Start,
    /// Only events in whose type this regular expression finds a match
    #[arg(long, value_name = "REGEX")]
    topic: Option<String>,
    /// The most events in a batch [default: 50]
    #[arg(long, value_name = "N")]
    batch_size: Option<usize>,
    /// How long a batch that is not full waits for more [default: 500ms]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    batch_timeout: Option<Duration>,
    /// How long a failing batch is tried before the stream blocks [default: 5m]
    #[arg(long, value_name = "TIME", value_parser = values::duration)]
    retry_timeout: Option<Duration>,
    /// Move such a batch to the dead letters instead of blocking
    #[arg(long)]
    skip: bool,
}

pub fn run(command: Command) -> Outcome {
    let open = |db: &Place| Ok::<_, Failure>(Streams::open(&db.existing_store()?)?);
    match command {
        Command::Add(arguments) => add(&arguments),
        Command::List { db, format } => list(&db, format),
        Command::Start(Stream { db, name }) => Ok(open(&db)?.start(&name)?),
        Command::Stop(Stream { db, name }) => Ok(open(&db)?.stop(&name)?),
        Command::Reset {
            stream: Stream { db, name },
            after,
        } => Ok(open(&db)?.reset(&name, after)?),
        Command::Delete(Stream { db, name }) => {
            Failure::unless_found(open(&db)?.delete(&name)?, "stream", name)
        }
    }
}

fn add(arguments: &Add) -> Outcome {
    let config = StreamConfig::new(target(arguments)?).start_at(arguments.after);
    let config = arguments.topic.iter().fold(config, StreamConfig::topic);
    let config = arguments
        .batch_size
        .into_iter()
        .fold(config, StreamConfig::batch_size);
    let config = arguments
        .batch_timeout
        .into_iter()
        .fold(config, StreamConfig::batch_timeout);
    let config = arguments
        .retry_timeout
        .into_iter()
        .fold(config, StreamConfig::retry_timeout);
    let config = config.on_failure(if arguments.skip {
        OnFailure::DeadLetter
    } else {
        OnFailure::Block
    });

    let Stream { db, name } = &arguments.stream;
    let streams = Streams::open(&db.store(Access::Create)?)?;
    let before = streams.get(name)?;
    streams.upsert(name, &config)?;
    if let Some(before) = before.filter(|it| it.config != config) {
        output::complain(format!(
            "replaced all of the stream's settings; its checkpoint stays at {}",
            before.checkpoint
        ));
    }
    if let Some(variable) = arguments
        .secret_env
        .as_ref()
        .filter(|it| std::env::var_os(it).is_none())
    {
        output::complain(format!(
            "{variable} is not set here: `rowwatch serve` will need it"
        ));
    }
    Ok(())
}

fn target(arguments: &Add) -> Outcome<Target> {
    let Some(url) = &arguments.webhook else {
        let socket = if arguments.broadcast {
            WebSocket::broadcast()
        } else {
            WebSocket::load_balance()
        };
        return Ok(arguments
            .timeout
            .into_iter()
            .fold(socket, WebSocket::ack_timeout)
            .into());
    };
    let hook = Webhook::new(url).method(arguments.method.unwrap_or_default());
    let hook = arguments
        .header
        .iter()
        .fold(hook, |hook, (name, value)| hook.header(name, value));
    let hook = arguments.timeout.into_iter().fold(hook, Webhook::timeout);
    let hook = arguments.secret_env.iter().fold(hook, Webhook::secret_env);
    let hook = arguments
        .ca
        .as_deref()
        .map(read_pem)
        .transpose()?
        .into_iter()
        .fold(hook, Webhook::ca_pem);
    let client = arguments.client_cert.as_deref().map(read_pem).transpose()?;
    Ok(client.into_iter().fold(hook, Webhook::client_pem).into())
}

/// PEM is ASCII, so leaving out all else undoes UTF-16 and byte-order marks.
fn read_pem(path: &Path) -> Outcome<String> {
    use std::io::Read;
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_PEM_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| Failure::of(path.display(), error))? as u64 > MAX_PEM_BYTES {
        return Err(Failure::of(path.display(), "over the limit of 1 MiB"));
    }
    let text = String::from_iter(
        bytes
            .into_iter()
            .filter(|it| (1..128).contains(it))
            .map(char::from),
    );
    let lines = text
        .split(['\r', '\n'])
        .map(str::trim)
        .filter(|it| !it.is_empty());
    Ok(lines.flat_map(|line| [line, "\n"]).collect())
}

fn list(db: &Place, format: Format) -> Outcome {
    let streams = Streams::open(&db.store(Access::Read)?)?.list()?;
    let headings = [
        "stream",
        "status",
        "destination",
        "checkpoint",
        "lag",
        "attempts",
        "last failure",
    ];
    format.print(streams.into_iter().map(Ok), headings, |it| {
        [
            Cell::text(&it.name),
            Cell::text(it.warning.map_or(it.status.to_string(), |warning| {
                format!("{}, {warning}", it.status)
            })),
            Cell::text(
                it.config
                    .target()
                    .map(|it| it.to_string())
                    .unwrap_or_default(),
            ),
            Cell::number(it.checkpoint),
            Cell::number(it.highest_detected.saturating_sub(it.checkpoint)),
            Cell::number(it.attempts),
            excerpt(it.error.as_deref()),
        ]
    })
}

fn method(text: &str) -> Result<Method, &'static str> {
    serde_json::from_value(text.to_ascii_uppercase().into())
        .map_err(|_| "expected POST, PUT or PATCH")
}
