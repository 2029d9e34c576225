//! Events with their amendments, as JSON Lines.

use std::io::{Read, Write};

use rowwatch::rusqlite::params;
use rowwatch::serde_json;
use rowwatch::store::JsonLines;

use crate::worklog::{Event, Outcome, Worklog, attach, fetch};

impl Worklog {
    pub fn dump(&self, mut output: impl Write) -> Outcome {
        self.db.read(|tx| {
            let mut after = i64::MIN;
            while let page @ [.., last] =
                &fetch(tx, "WHERE id > ? ORDER BY id LIMIT 1000", [after])?[..]
            {
                for event in page {
                    writeln!(output, "{}", serde_json::to_string(event)?)?;
                }
                after = last.id;
            }
            Ok(())
        })
    }

    /// All or nothing. Gives the number of events.
    pub fn load(&self, input: impl Read) -> Outcome<usize> {
        self.db.write(|tx| {
            let (mut lines, mut loaded) = (JsonLines::new(input)?, 0);
            let mut insert = tx.prepare("INSERT INTO events VALUES (?, ?, ?, ?, ?)")?;
            let mut load = |line: &str| -> Outcome {
                let it: Event = serde_json::from_str(line)?;
                insert.execute(params![
                    it.id,
                    it.bucket,
                    it.starts,
                    it.ends,
                    it.data.to_string()
                ])?;
                it.amendments
                    .iter()
                    .try_for_each(|amendment| attach(tx, it.id, amendment))
            };
            while let Some(line) = lines.next_line()? {
                load(&line).map_err(|error| lines.blame(error))?;
                loaded += 1;
            }
            Ok(loaded)
        })
    }
}
