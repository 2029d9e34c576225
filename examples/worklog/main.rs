//! An activity tracker on rowwatch's public API.
//!
//! `cargo run --example worklog --features full -- DB COMMAND`, and without arguments for the list.

mod archive;
mod background;
#[cfg(test)]
mod tests;
mod worklog;

use std::io::{self, Write};
use std::ops::Range;
use std::process::ExitCode;

use rowwatch::jobs::Jobs;
use rowwatch::serde_json::{self, json};

use worklog::{Amendment, Event, Outcome, Worklog, seconds};

const USAGE: &str = "usage: worklog DB COMMAND, with times such as 2026-01-31T09:00Z

  insert BUCKET FROM TO JSON
  update ID FROM TO JSON
  range BUCKET FROM TO
  latest BUCKET
  amend BUCKET NOTE JSON FROM TO [FROM TO]...
  select SQL
  dump
  load        reads standard input
  run         prints live totals, keeps the history, and summarises each day";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args_os()
        .skip(1)
        .map(|it| it.to_string_lossy().into())
        .collect();
    let outcome = match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [db, command @ ..] if !command.is_empty() => {
            Worklog::open(db).and_then(|it| obey(&it, command, &mut io::stdout()))
        }
        _ => Err(USAGE.into()),
    };
    outcome
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn obey(log: &Worklog, command: &[&str], out: &mut impl Write) -> Outcome {
    let lines = match *command {
        ["insert", bucket, from, to, data] => {
            vec![log.insert(bucket, range(from, to)?, &data.parse()?)?.into()]
        }
        ["update", id, from, to, data] => {
            return log.update(id.parse()?, range(from, to)?, &data.parse()?);
        }
        ["range", bucket, from, to] => log
            .range(bucket, range(from, to)?)?
            .iter()
            .map(shown)
            .collect::<Outcome<_>>()?,
        ["latest", bucket] => log
            .latest(bucket)?
            .iter()
            .map(shown)
            .collect::<Outcome<_>>()?,
        ["amend", bucket, note, data, ref times @ ..]
            if !times.is_empty() && times.len() % 2 == 0 =>
        {
            let times: Vec<_> = times
                .chunks(2)
                .map(|it| range(it[0], it[1]))
                .collect::<Outcome<_>>()?;
            let amendment = Amendment {
                note: note.into(),
                data: data.parse()?,
            };
            vec![log.amend(bucket, &times, &amendment)?.into()]
        }
        ["select", sql] => log.select(sql)?,
        ["dump"] => return log.dump(out),
        ["load"] => vec![log.load(io::stdin())?.into()],
        ["run"] => {
            let _running = (
                log.keep_history()?,
                log.summarise_daily(&Jobs::open(&log.db)?)?,
            );
            return log
                .totals()?
                .iter()
                .try_for_each(|totals| Ok(writeln!(out, "{}", json!(totals?))?));
        }
        _ => return Err(USAGE.into()),
    };
    Ok(lines.iter().try_for_each(|line| writeln!(out, "{line}"))?)
}

fn range(from: &str, to: &str) -> Outcome<Range<i64>> {
    Ok(seconds(from)?..seconds(to)?)
}

fn shown(event: &Event) -> Outcome<serde_json::Value> {
    let [from, to] = [event.starts, event.ends].map(jiff::Timestamp::from_second);
    Ok(json!({
        "id": event.id,
        "from": from?.to_string(),
        "to": to?.to_string(),
        "data": event.current_data(),
        "original": event.data,
        "notes": Vec::from_iter(event.amendments.iter().map(|it| &it.note)),
    }))
}
