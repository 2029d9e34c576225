//! What matters about one table, for telling where the update hook is blind.

use rusqlite::{Result, Row};

use crate::change::Name;
use crate::sqlite::{Kind, OwnSql, Owner, quote};

pub(crate) struct TableFacts {
    pub kind: Kind,
    pub owner: Option<Owner>,
    pub declares_replace: bool,
    pub rowid_alias: Option<Name>,
    /// The columns of each unique index; `None` where it may depend on any.
    pub unique_keys: Vec<Option<Vec<Name>>>,
}

impl TableFacts {
    pub fn read_keys(&mut self, db: &OwnSql, database: &str, table: &str) -> Result<()> {
        let pragma = |name, of: &str| format!("PRAGMA {}.{name}({})", quote(database), quote(of));
        let columns = db.rows(&pragma("table_xinfo", table), |it| {
            Ok((name_at(it, 1)?, it.get("pk")?, it.get("hidden")?))
        })?;
        let is_generated = |name: &Name| columns.iter().any(|it| it.2 && it.0 == *name);
        self.rowid_alias = columns.iter().find(|it| it.1).map(|it| it.0.clone());

        let indexes = db.rows(&pragma("index_list", table), |it| {
            let flags: [bool; 2] = [it.get("unique")?, it.get("partial")?];
            Ok((name_at(it, 1)?, name_at(it, 3)?, flags))
        })?;
        for (index, origin, [is_unique, is_partial]) in indexes {
            // A primary key has an index of its own unless it is the rowid.
            self.rowid_alias.take_if(|_| origin.is("pk"));
            if is_unique {
                let key = db.rows(&pragma("index_info", &index), |part| {
                    let is_column = part.get::<_, i64>("cid")? >= 0;
                    Ok(Some(name_at(part, 2)?).filter(|it| is_column && !is_generated(it)))
                })?;
                let key: Option<Vec<Name>> = key.into_iter().collect();
                let key = key.filter(|key| !is_partial && !key.is_empty());
                self.unique_keys.push(key);
            }
        }
        Ok(())
    }
}

/// Tolerates names that are not UTF-8, and reads NULL as empty.
fn name_at(row: &Row<'_>, column: usize) -> Result<Name> {
    let bytes = row.get_ref(column)?.as_bytes().unwrap_or_default();
    Ok(Name::from(&*String::from_utf8_lossy(bytes)))
}
