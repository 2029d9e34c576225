//! Prints things as a table, or as JSON Lines.

use std::time::Duration;

use rowwatch::store::{CursorInfo, QueueInfo};
use serde::Serialize;

use crate::failure::{Failure, Outcome};
use crate::table::{self, Cell};
use crate::{output, values};

#[derive(clap::Args, Clone, Copy)]
pub struct Format {
    /// Print one JSON object per line
    #[arg(long)]
    pub json: bool,
}

impl Format {
    pub fn print<T: Serialize, const N: usize>(
        self,
        items: impl IntoIterator<Item = rowwatch::Result<T>>,
        headings: [&str; N],
        cells: impl Fn(&T) -> [Cell; N],
    ) -> Outcome {
        let mut rows = Vec::new();
        for item in items {
            match self.json {
                true => output::print(&json_line(&item?)?)?,
                false => rows.push(cells(&item?).into()),
            }
        }
        if !self.json {
            output::print(&(table::lines(&headings, &rows).join("\n") + "\n"))?;
        }
        Ok(())
    }
}

pub fn json_line(value: &impl Serialize) -> Outcome<String> {
    Ok(output::printable_json(&serde_json::to_string(value).map_err(Failure::new)?) + "\n")
}

/// The start of a text that may be long.
pub fn excerpt(text: Option<&str>) -> Cell {
    let start: String = text.unwrap_or_default().chars().take(200).collect();
    Cell::text(table::crop(&output::printable(&start), 60))
}

pub fn print_cursors(cursors: Vec<CursorInfo>, format: Format) -> Outcome {
    let headings = ["cursor", "position", "lag", "state", "last error"];
    format.print(cursors.into_iter().map(Ok), headings, |it| {
        let state = match () {
            () if it.is_pruned => "pruned",
            () if it.is_blocked => "blocked",
            () if it.attempts > 0 => "retrying",
            () => "ok",
        };
        let (position, lag) = (Cell::number(it.position), Cell::number(it.lag));
        [
            Cell::text(&it.name),
            position,
            lag,
            Cell::text(state),
            excerpt(it.error.as_deref()),
        ]
    })
}

pub fn print_queues(queues: Vec<QueueInfo>, format: Format) -> Outcome {
    let headings = [
        "queue",
        "pending",
        "running",
        "sleeping",
        "completed",
        "failed",
        "cancelled",
        "state",
        "oldest wait",
    ];
    format.print(queues.into_iter().map(Ok), headings, |it| {
        [
            Cell::text(&it.name),
            Cell::number(it.pending),
            Cell::number(it.running),
            Cell::number(it.sleeping),
            Cell::number(it.completed),
            Cell::number(it.failed),
            Cell::number(it.cancelled),
            Cell::text(if it.is_paused { "paused" } else { "open" }),
            Cell::text(
                it.oldest_wait
                    .map(|it| values::duration_text(Duration::from_secs(it.as_secs())))
                    .unwrap_or_default(),
            ),
        ]
    })
}
