//! `rowwatch_tracked`: which tables are meant to be tracked, and how they were when last seen.

use postgres::GenericClient;
use postgres::types::Type;
use serde::{Deserialize, Serialize};

use super::catalog::RecordedShape;
use super::fingerprint::Fingerprint;
use crate::error::Result;
use crate::store::json;
use crate::store::tracker::Recording;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Record {
    #[serde(skip)]
    pub place: String,
    #[serde(skip)]
    pub is_lifted: bool,
    /// What the types of its events begin with.
    pub name: String,
    pub recording: Recording,
    pub shape: RecordedShape,
    /// A record of format 2 has none.
    #[serde(default)]
    pub fingerprint: Option<Fingerprint>,
    /// Its readers have been told that no events follow.
    pub has_ended: bool,
}

pub(super) fn all(client: &mut impl GenericClient) -> Result<Vec<Record>> {
    select(client, None)
}

pub(super) fn at(client: &mut impl GenericClient, place: &str) -> Result<Option<Record>> {
    Ok(select(client, Some(place))?.pop())
}

/// Format 1 has no such table.
fn select(client: &mut impl GenericClient, place: Option<&str>) -> Result<Vec<Record>> {
    let exists = "SELECT to_regclass('rowwatch_tracked') IS NOT NULL";
    if !client.query_typed_one(exists, &[])?.try_get(0)? {
        return Ok(Vec::new());
    }
    let read = |row: &postgres::Row| {
        let (place, is_lifted) = (row.try_get(0)?, row.try_get(1)?);
        Ok(Record {
            place,
            is_lifted,
            ..json::decode(row.try_get(2)?)?
        })
    };
    let sql = "SELECT place, lifted > 0, record FROM rowwatch_tracked WHERE $1 IS NULL OR place = $1 ORDER BY place";
    client
        .query_typed(sql, &[(&place, Type::TEXT)])?
        .iter()
        .map(read)
        .collect()
}

pub(super) fn save(client: &mut impl GenericClient, record: &Record) -> Result<()> {
    let sql = "INSERT INTO rowwatch_tracked VALUES ($1, $2) ON CONFLICT (place) DO UPDATE SET record = $2";
    let text = serde_json::to_string(record)?;
    client.execute_typed(sql, &[(&record.place, Type::TEXT), (&text, Type::TEXT)])?;
    Ok(())
}

pub(super) fn delete(client: &mut impl GenericClient, place: &str) -> Result<()> {
    client.execute_typed(
        "DELETE FROM rowwatch_tracked WHERE place = $1",
        &[(&place, Type::TEXT)],
    )?;
    Ok(())
}

pub(super) fn set_lifted(client: &mut impl GenericClient, is_lifted: bool) -> Result<()> {
    let sql = "UPDATE rowwatch_tracked SET lifted = $1 WHERE lifted != $1";
    client.execute_typed(sql, &[(&i64::from(is_lifted), Type::INT8)])?;
    Ok(())
}
