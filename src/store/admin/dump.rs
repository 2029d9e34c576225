//! Writes a store as JSON Lines.

use std::io::{BufWriter, Write};
use std::ops::ControlFlow;
use std::time::SystemTime;

use super::records::{Header, KINDS, Kind, Type};
use crate::error::Result;
use crate::store::sql::{Fields, params};
use crate::store::tables::{events, times};
use crate::store::{Store, Tx, schema, time};

/// Which part of the journal [`Store::dump`] writes. Everything else is always written whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Dump {
    since: Option<i64>,
    until: Option<i64>,
}

impl Dump {
    /// Every event.
    pub fn all() -> Self {
        Self::default()
    }

    /// From the first event of this time or later. After a load, earlier ones count as pruned.
    pub fn since(mut self, time: SystemTime) -> Self {
        self.since = Some(time::stored(time));
        self
    }

    /// Up to the last event before this time. After a load, the numbers of later ones stay unused.
    pub fn until(mut self, time: SystemTime) -> Self {
        self.until = Some(time::stored(time));
        self
    }

    /// The number before its first event, and that of its last.
    fn range(self, tx: &mut Tx<'_>, bounds: events::Bounds) -> Result<(u64, u64)> {
        let after = match self.since {
            None => bounds.pruned,
            Some(time) => times::span(tx, time, i64::MAX)?
                .map_or(bounds.head, |it| it.start() - 1)
                .max(bounds.pruned),
        };
        let last = match self.until {
            None => bounds.head,
            Some(time) => times::span(tx, i64::MIN, time)?.map_or(0, |it| *it.end()),
        };
        Ok((after, last))
    }
}

impl Store {
    /// Writes the journal, cursors, dead letters, streams, jobs and schedules of one snapshot as
    /// JSON Lines, a row at a time, and gives the number of rows. [`load`](Self::load) reads them.
    ///
    /// The program's own tables are not in it. The secrets that streams have stored are.
    pub fn dump(&self, part: Dump, output: impl Write + Send) -> Result<u64> {
        let mut output = BufWriter::with_capacity(1 << 16, output);
        let rows = self.read_journal(|tx| {
            let bounds = events::bounds(tx)?;
            let (pruned, last) = part.range(tx, bounds)?;
            let header = Header {
                format: schema::format(tx)?,
                pruned,
                head: bounds.head,
                last_job_id: tx.operations().last_job_id(tx)?,
            };
            writeln!(
                output,
                r#"{{"record":"header",{}"#,
                &serde_json::to_string(&header)?[1..]
            )?;
            let mut rows = 0;
            // Without a start, the events that pruning has spared are in it too.
            let range = params![part.since.map_or(0, |_| pruned), last];
            for kind in KINDS {
                let (condition, params) = match kind.name {
                    "event" => ("WHERE seq > ?1 AND seq <= ?2", &range[..]),
                    "spared_type" if part.since.is_some() => continue,
                    _ => ("", &[][..]),
                };
                let sql = format!(
                    "SELECT {} FROM {} {condition} ORDER BY {}",
                    kind.columns(tx.syntax()),
                    tx.source_named(&kind.table())?,
                    kind.order
                );
                tx.sql.query(&sql, params, &mut |fields| {
                    rows += 1;
                    write_record(kind, fields, &mut output).map(ControlFlow::Continue)
                })?;
            }
            Ok(rows)
        })?;
        writeln!(output, r#"{{"record":"end","records":{rows}}}"#)?;
        output.flush()?;
        Ok(rows)
    }
}

fn write_record(kind: &Kind, fields: &mut Fields<'_>, output: &mut impl Write) -> Result<()> {
    write!(output, r#"{{"record":"{}""#, kind.name)?;
    for (name, field_type) in kind.fields() {
        let json = match field_type {
            Type::Int | Type::Count => fields.get::<Option<i64>>()?.map(|it| it.to_string()),
            Type::Time => fields
                .get::<Option<i64>>()?
                .map(|it| format!("\"{}\"", time::text(it))),
            Type::Json => fields.get()?,
            Type::Name | Type::Text | Type::OneOf(_) => fields
                .get::<Option<String>>()?
                .map(|it| serde_json::Value::from(it).to_string()),
        };
        json.map_or(Ok(()), |json| write!(output, r#","{name}":{json}"#))?;
    }
    Ok(output.write_all(b"}\n")?)
}
