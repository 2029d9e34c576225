//! What a statement may write, through its triggers and foreign keys too.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use super::reports::{Access, Reports};
use super::verb::{Conflict, Verb};
use crate::change::{Columns, Name, TableName};
use crate::sqlite::{Owner, split_shadow_name};

/// The plan of an INSERT, UPDATE or DELETE. Statements that differ only in values share one.
pub(crate) struct WritePlan {
    /// The statement's own target comes first.
    pub writes: Vec<Write>,
    pub triggers: Vec<Name>,
    pub conflict: Conflict,
    /// What the writes mean under the schema that was last looked at.
    pub effects: RefCell<Findings>,
    /// Whether it may ask for `changes()`, and the schema cache's generation for which that holds.
    pub reads_changes: Cell<Option<(bool, u64)>>,
}

/// Everything that a statement may do to one table.
pub(crate) struct Write {
    pub table: Arc<TableName>,
    pub inserts: bool,
    pub deletes: bool,
    pub updates: Vec<Name>,
    /// What may change in a row that the hook names.
    pub columns: Columns,
    /// A trigger or a foreign-key action may be the writer.
    pub indirect: bool,
}

#[derive(Default)]
pub(crate) struct Findings {
    /// The schema cache's epoch when these were last known to hold, or `None` if they are guesses.
    pub epoch: Option<u64>,
    /// The schema cache's generation when they were derived.
    pub generation: u64,
    /// In the order of the plan's writes.
    pub by_write: Vec<BlindSpots>,
}

pub(crate) struct BlindSpots {
    /// The hook is silent for this table: it is WITHOUT ROWID or virtual.
    pub blind: bool,
    /// The table is a view or one of SQLite's own.
    pub unreported: bool,
    pub owner: Option<Owner>,
    /// REPLACE may delete a row, even if only the one with the same rowid.
    pub replaces: bool,
    /// REPLACE may delete rows with other rowids, which the hook does not report.
    pub evicts: bool,
    /// A row may get a new rowid, and the hook gives only the new one.
    pub moves: bool,
    pub columns: Columns,
}

impl WritePlan {
    pub fn new(reports: &Reports, conflict: Conflict) -> Self {
        let mut writes: Vec<Write> = Vec::new();
        let mut triggers = Vec::new();
        for report in reports.iter() {
            let table = TableName::new(&report.database, &report.table);
            let position = writes.iter().position(|write| *write.table == table);
            let position = position.unwrap_or_else(|| {
                writes.push(Write::new(table));
                writes.len() - 1
            });
            // Foreign-key actions carry no name. Once the statement reaches beyond its target,
            // a nameless report may be one of them.
            let indirect = report.trigger.is_some() || writes.len() > 1;
            let write = &mut writes[position];
            write.indirect |= indirect;
            match report.access {
                Access::Insert => write.inserts = true,
                Access::Update => write.updates.push(Name::from(&*report.column)),
                _ => write.deletes = true,
            }
            let trigger = report.trigger.as_deref().map(Name::from);
            triggers.extend(trigger.filter(|trigger| !triggers.contains(trigger)));
        }
        for write in writes.iter_mut().filter(|it| !it.inserts && !it.deletes) {
            write.columns = Columns::Only(write.updates.as_slice().into());
        }
        Self {
            writes,
            triggers,
            conflict,
            effects: RefCell::default(),
            reads_changes: Cell::new(None),
        }
    }

    /// Whether a trigger or a foreign-key action may write anything.
    pub fn reaches_further(&self) -> bool {
        self.writes.iter().any(|write| write.indirect)
    }

    pub fn writes_main(&self) -> bool {
        self.writes.iter().any(|it| it.table.database() == "main")
    }

    pub fn writes_only_main(&self) -> bool {
        self.writes.iter().all(|it| it.table.database() == "main")
    }

    pub fn position(&self, database: &[u8], table: &[u8]) -> Option<usize> {
        self.writes.iter().position(|write| {
            write.table.table().as_bytes() == table && write.table.database().as_bytes() == database
        })
    }
}

impl Write {
    pub fn new(table: TableName) -> Self {
        Self {
            table: Arc::new(table),
            inserts: false,
            deletes: false,
            updates: Vec::new(),
            columns: Columns::Any,
            indirect: false,
        }
    }
}

/// The plan of a CREATE, DROP, ALTER or ANALYZE.
#[derive(Default)]
pub(crate) struct SchemaPlan {
    /// The tables that come, go or change shape, and the schema tables that say so.
    pub defined: Vec<Arc<TableName>>,
    /// Tables that a DROP may change through foreign keys.
    pub cascades: Vec<Arc<TableName>>,
    /// Whether shadow tables may come, go or be renamed along the way.
    pub moves_shadows: bool,
}

impl SchemaPlan {
    pub fn new(reports: &Reports, verb: &Verb) -> Self {
        let mut plan = Self::default();
        let (mut asked_to_insert, mut edits_schema) = (false, false);
        for report in reports.iter() {
            let table = Arc::new(TableName::new(&report.database, &report.table));
            if table.is_schema() {
                // An IF NOT EXISTS that has nothing to do still reports one insert, and nothing
                // else.
                edits_schema |= asked_to_insert || report.access != Access::Insert;
                asked_to_insert = true;
                plan.defined.push(table);
                continue;
            }
            match report.access {
                // After a restart, the reports also hold the module's first statement.
                _ if table.is_internal() || plan.has_shadow(&table) => {}
                Access::Insert | Access::Update | Access::Delete => plan.cascades.push(table),
                Access::CreateTable | Access::DropTable => plan.defined.push(table),
                Access::Reshape => {
                    plan.defined.push(table);
                    if let Verb::Define {
                        renames_to: Some(name),
                    } = verb
                    {
                        plan.defined
                            .push(Arc::new(TableName::new(&report.database, name)));
                    }
                    plan.moves_shadows = true;
                }
            }
        }
        if !edits_schema {
            plan.defined.clear();
        }
        if *verb == Verb::Analyze {
            plan.defined.push(Arc::new(TableName::unreported()));
        }
        plan
    }

    /// Whether `table` is named like a shadow table of something that this statement defines.
    pub fn has_shadow(&self, table: &TableName) -> bool {
        let owner = split_shadow_name(table.table()).map(|(owner, _)| owner);
        let owner = owner.map(|owner| TableName::new(table.database(), owner));
        self.moves_shadows && owner.is_some_and(|owner| self.defined.iter().any(|it| **it == owner))
    }
}
