//! What the authorizer has reported since the last statement ran.
//!
//! The authorizer is called while a statement is compiled and is not told which one, so its
//! reports wait here until the planner can match them to a statement that runs.

use std::borrow::Cow;
use std::ffi::c_int;
use std::hash::{DefaultHasher, Hash, Hasher};

use rusqlite::ffi;

use crate::sqlite::{Db, StatementId, Text};

/// Only a program that compiles many statements and runs none reaches this limit.
const MAX_IDLE_BYTES: usize = 1 << 20;

/// One call of the authorizer.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub code: c_int,
    pub first: Text<'a>,
    pub second: Text<'a>,
    pub database: Text<'a>,
    pub trigger: Text<'a>,
}

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub(crate) enum Access {
    Insert = 1,
    Update,
    Delete,
    CreateTable,
    DropTable,
    /// ALTER TABLE, or the creation or removal of a virtual table, which also affects its shadow
    /// tables.
    Reshape,
}

/// A report, read back.
pub(crate) struct Report<'a> {
    pub access: Access,
    pub database: Cow<'a, str>,
    pub table: Cow<'a, str>,
    pub column: Cow<'a, str>,
    /// `None` for the statement itself and for foreign-key actions.
    pub trigger: Option<Cow<'a, str>>,
}

#[derive(Default)]
pub(crate) struct Reports {
    /// Each report has its access, whether a trigger made it, and four NUL-terminated names. They
    /// are stored flat, so that compiling allocates nothing and the bytes can key a cache of plans.
    bytes: Vec<u8>,
    /// Where the first report's database and table end in `bytes`.
    target_end: usize,
    /// The newest finished statement at the time of the first report.
    predecessor: Option<StatementId>,
    /// The reports may come from several statements.
    mixed: bool,
    /// A digest of the names of the functions that are called.
    calls: u64,
    /// The names of the functions that are called. They are kept only while the reports are exact.
    pub functions: Vec<String>,
    /// The authorizer has been called at all.
    pub was_called: bool,
    /// The planner is compiling one statement, and needs every report.
    pub is_exact: bool,
}

impl Reports {
    pub fn add(&mut self, db: &Db, request: Request<'_>) {
        self.was_called = true;
        let nothing = Text::from(c"");
        let (access, database, table, column) = match (request.code, request) {
            (ffi::SQLITE_INSERT, it) => (Access::Insert, it.database, it.first, nothing),
            (ffi::SQLITE_UPDATE, it) => (Access::Update, it.database, it.first, it.second),
            (ffi::SQLITE_DELETE, it) => (Access::Delete, it.database, it.first, nothing),
            (ffi::SQLITE_CREATE_TABLE | ffi::SQLITE_CREATE_TEMP_TABLE, it) => {
                (Access::CreateTable, it.database, it.first, nothing)
            }
            (ffi::SQLITE_DROP_TABLE | ffi::SQLITE_DROP_TEMP_TABLE, it) => {
                (Access::DropTable, it.database, it.first, nothing)
            }
            (ffi::SQLITE_CREATE_VTABLE | ffi::SQLITE_DROP_VTABLE, it) => {
                (Access::Reshape, it.database, it.first, nothing)
            }
            (ffi::SQLITE_ALTER_TABLE, it) => (Access::Reshape, it.first, it.second, nothing),
            (ffi::SQLITE_FUNCTION, it) => return self.add_call(it.second),
            _ => return,
        };
        if self.bytes.len() > MAX_IDLE_BYTES && !self.is_exact {
            self.mixed = true;
            return;
        }

        let start = self.bytes.len();
        let by_trigger = !request.trigger.is_null();
        self.bytes.extend([access as u8, 1 + u8::from(by_trigger)]);
        self.push(database);
        self.push(table);
        let target_end = self.bytes.len();
        self.push(column);
        self.push(request.trigger);

        let newest = db.statements().find(|it| !it.sql().is_null());
        let predecessor = newest.map(|it| it.id());
        if start == 0 {
            (self.target_end, self.predecessor) = (target_end, predecessor);
        }
        let same_target = self.bytes[2..self.target_end] == self.bytes[start + 2..target_end];
        // A statement that failed to compile leaves reports behind, and its error is still set now.
        self.mixed |= start > 0 && db.last_call_failed();
        self.mixed |= predecessor != self.predecessor || !(by_trigger || same_target);
    }

    /// Whether the reports describe one statement that writes one table and its triggers.
    pub fn is_of_one_statement(&self) -> bool {
        !self.mixed && !self.bytes.is_empty()
    }

    /// Whether the reports began before the statement with this predecessor was compiled.
    pub fn follows(&self, predecessor: Option<StatementId>) -> bool {
        self.predecessor == predecessor
    }

    /// The key is equal for statements that can share a plan.
    pub fn key(&self) -> (&[u8], u64) {
        (&self.bytes, self.calls)
    }

    pub fn iter(&self) -> impl Iterator<Item = Report<'_>> {
        let mut fields = self.bytes.split(|&byte| byte == 0);
        std::iter::from_fn(move || {
            let ([access, by_trigger], database) = fields.next()?.split_first_chunk()?;
            let mut name = || fields.next().map(String::from_utf8_lossy);
            Some(Report {
                access: *Access::ALL.iter().find(|&&it| it as u8 == *access)?,
                database: String::from_utf8_lossy(database),
                table: name()?,
                column: name()?,
                trigger: name().filter(|_| *by_trigger == 2),
            })
        })
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.functions.clear();
        (self.mixed, self.calls) = (false, 0);
    }

    /// Forgets the functions that a query called, so that they do not count for the next write.
    #[inline]
    pub fn forget_query(&mut self) {
        if self.bytes.is_empty() {
            self.calls = 0;
        }
    }

    fn add_call(&mut self, function: Text<'_>) {
        let mut digest = DefaultHasher::new();
        (self.calls, function.bytes()).hash(&mut digest);
        self.calls = digest.finish();
        if self.is_exact {
            self.functions.push(function.lossy().into_owned());
        }
    }

    fn push(&mut self, name: Text<'_>) {
        self.bytes.extend_from_slice(name.bytes());
        self.bytes.push(0);
    }
}

impl Access {
    const ALL: [Self; 6] = [
        Self::Insert,
        Self::Update,
        Self::Delete,
        Self::CreateTable,
        Self::DropTable,
        Self::Reshape,
    ];
}
