//! Joins a plan with the schema cache: for each write, what the update hook will not tell.

use std::cell::Ref;

use rusqlite::Result;

use super::plan::{BlindSpots, Findings, Write, WritePlan};
use super::schema_cache::{SchemaCache, TableFacts};
use super::verb::Conflict;
use crate::change::{Columns, Name};
use crate::sqlite::{Kind, OwnSql};

impl WritePlan {
    /// This may read the schema, so the statement must have checked it against the file already.
    #[inline]
    pub fn effects(&self, db: &OwnSql, schemas: &mut SchemaCache) -> Ref<'_, [BlindSpots]> {
        if self.effects.borrow().epoch != Some(schemas.epoch()) {
            self.derive_effects(db, schemas);
        }
        Ref::map(self.effects.borrow(), |effects| &*effects.by_write)
    }

    /// Whether [`effects`](Self::effects) would have nothing to read. It takes no lock.
    #[inline]
    pub fn has_effects(&self, db: &OwnSql, schemas: &SchemaCache) -> bool {
        let Findings {
            epoch, generation, ..
        } = *self.effects.borrow();
        epoch == Some(schemas.epoch())
            || (epoch.is_some() && generation == schemas.generation() && self.is_in(db, schemas))
    }

    /// Whether the schema cache has the present schema of each table that is written.
    pub(super) fn is_in(&self, db: &OwnSql, schemas: &SchemaCache) -> bool {
        (self.writes.iter()).all(|it| schemas.is_current(db, it.table.database()))
    }

    /// Whether the hook names every row that the statement writes, and all are of one table.
    pub fn is_plain(&self, epoch: u64) -> bool {
        let effects = self.effects.borrow();
        let is_plain = |it: &BlindSpots| {
            !(it.blind || it.unreported || it.evicts || it.moves || it.owner.is_some())
        };
        effects.epoch == Some(epoch)
            && !self.reaches_further()
            && matches!(&effects.by_write[..], [it] if is_plain(it))
    }

    fn derive_effects(&self, db: &OwnSql, schemas: &mut SchemaCache) {
        let is_confirmed = (self.writes.iter()).all(|it| schemas.confirm(db, it.table.database()));
        let mut effects = self.effects.borrow_mut();
        let were_known = effects.epoch.replace(schemas.epoch()).is_some();
        if were_known && is_confirmed && effects.generation == schemas.generation() {
            return;
        }
        effects.by_write.clear();
        for write in &self.writes {
            let effect = self.effect(write, db, schemas).unwrap_or_else(|error| {
                log::debug!(
                    "cannot read the schema of {:?}: {error}",
                    write.table.table()
                );
                effects.epoch = None;
                BlindSpots::assuming_the_worst()
            });
            effects.by_write.push(effect);
        }
        effects.generation = schemas.generation();
    }

    fn effect(&self, write: &Write, db: &OwnSql, schemas: &mut SchemaCache) -> Result<BlindSpots> {
        if write.table.is_internal() {
            return Ok(BlindSpots {
                unreported: true,
                ..BlindSpots::assuming_the_worst()
            });
        }
        let facts = schemas.table(db, &write.table)?;
        let sets = |column: &Name| write.updates.contains(column);
        let sets_key = facts.unique_keys.iter().any(|key| match key {
            Some(columns) => columns.iter().any(sets),
            None => !write.updates.is_empty(),
        });
        let may_clash = sets_key || (write.inserts && !facts.unique_keys.is_empty());
        // The authorizer spells the nameless rowid in capitals.
        let moves = facts.rowid_alias.as_ref().is_some_and(sets)
            || write.updates.iter().any(|column| &**column == "ROWID");
        let replaces = (may_clash || moves || write.inserts)
            && self.may_replace(write, &facts, db, schemas)?;
        let evicts = may_clash && replaces;
        let keeps_rows = match facts.kind {
            Kind::Rowid => !evicts && !moves,
            Kind::WithoutRowid => !sets_key,
            _ => false,
        };
        Ok(BlindSpots {
            blind: matches!(facts.kind, Kind::WithoutRowid | Kind::Virtual),
            unreported: facts.kind == Kind::View,
            owner: facts.owner.clone(),
            replaces,
            evicts,
            moves,
            columns: match keeps_rows {
                true => write.columns.clone(),
                false => Columns::Any,
            },
        })
    }

    /// Whether a conflict may be resolved by REPLACE. A statement's clause overrides the table's.
    /// The clause of a trigger's step also governs the triggers that the step fires, and a table's
    /// clause governs the triggers of the rows that it evicts.
    fn may_replace(
        &self,
        write: &Write,
        facts: &TableFacts,
        db: &OwnSql,
        schemas: &mut SchemaCache,
    ) -> Result<bool> {
        match self.conflict {
            Conflict::Replace => return Ok(true),
            Conflict::Other if !write.indirect => return Ok(false),
            _ if facts.declares_replace || !write.indirect => return Ok(facts.declares_replace),
            _ => {}
        }
        for table in self.writes.iter().map(|it| &it.table) {
            if !table.is_internal() && schemas.table(db, table)?.declares_replace {
                return Ok(true);
            }
            for trigger in &self.triggers {
                if schemas.trigger_replaces(db, table.database(), trigger)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

impl BlindSpots {
    fn assuming_the_worst() -> Self {
        Self {
            blind: true,
            unreported: false,
            owner: None,
            replaces: true,
            evicts: true,
            moves: true,
            columns: Columns::Any,
        }
    }
}
