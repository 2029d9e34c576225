//! Installs the callbacks on a connection, and is the border that no panic crosses.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;

use rusqlite::{Connection, ffi};

use super::chained::{Chain, ChainedHooks};
use super::draft::{Draft, Request};
use super::recorder::{Next, Recorder};
use super::sentinel::{Sentinel, Stage};
use super::sqlite::{Db, Statement, Text};
use crate::change::Op;
use crate::dispatch::Inbox;
use crate::error::{Error, Hook, Result, panic_message};

/// The connection owns its capture as client data of this name. The version keeps two copies of
/// this crate in one program from reading each other's.
const CLIENT_DATA: &CStr = match CStr::from_bytes_with_nul(
    concat!("rowwatch ", env!("CARGO_PKG_VERSION"), "\0").as_bytes(),
) {
    Ok(name) => name,
    Err(_) => panic!("the version holds no NUL"),
};

/// The client data under which rusqlite keeps the program's own callback for each slot.
const SLOTS: [(Hook, &CStr); 5] = [
    (Hook::Update, c"sqlite3_update_hook"),
    (Hook::Commit, c"sqlite3_commit_hook"),
    (Hook::Rollback, c"sqlite3_rollback_hook"),
    (Hook::Authorizer, c"sqlite3_set_authorizer"),
    (Hook::Trace, c"sqlite3_trace_v2"),
];

/// Everything that watching keeps for one connection.
///
/// It moves between threads with the connection, as one piece: no `Rc` in it is shared outside,
/// and SQLite lets one thread at a time into a connection.
struct Capture {
    db: Db,
    inbox: Arc<Inbox>,
    /// Borrowed while a callback runs. SQL that the recorder runs itself causes further
    /// callbacks, which know it by that and stay out.
    recorder: RefCell<Recorder>,
    draft: Rc<RefCell<Draft>>,
    sentinel: Rc<Sentinel>,
    /// The recorder's own SQL failed badly enough to end the transaction.
    missed_rollback: Cell<bool>,
    chain: Chain,
}

pub(crate) fn watch(
    conn: &mut Connection,
    inbox: &Arc<Inbox>,
    chained: Option<ChainedHooks>,
) -> Result<()> {
    if inbox.is_closed() {
        return Err(Error::Closed);
    }
    // SAFETY: the handle is used only while `conn` is borrowed, and by a capture that it owns.
    let db = unsafe { Db::new(conn.handle()) }?;
    if let Some((hook, _)) = SLOTS
        .iter()
        .find(|(_, key)| !client_data(&db, key).is_null())
    {
        return Err(Error::HookInUse(*hook));
    }
    let capture = match capture_of(&db) {
        Some(capture) if Arc::ptr_eq(&capture.inbox, inbox) => capture,
        Some(capture) if !capture.inbox.is_closed() => return Err(Error::AlreadyWatched),
        _ if !db.is_autocommit() || db.is_writing(None) => return Err(Error::InTransaction),
        _ => attach(&db, inbox)?,
    };
    if let Some(chained) = chained {
        capture.chain.set(chained);
    }
    set_hooks(&db, Some(capture));
    Ok(())
}

/// Tells whether the connection was watched through this inbox.
pub(crate) fn unwatch(conn: &mut Connection, inbox: &Arc<Inbox>) -> bool {
    // SAFETY: the handle is used only while `conn` is borrowed.
    let Ok(db) = (unsafe { Db::new(conn.handle()) }) else {
        return false;
    };
    let is_ours = capture_of(&db).is_some_and(|capture| Arc::ptr_eq(&capture.inbox, inbox));
    if is_ours {
        Sentinel::unregister(&db);
        // SAFETY: the connection is open, and no callback is running, since we have it exclusively.
        unsafe {
            ffi::sqlite3_set_clientdata(db.raw(), CLIENT_DATA.as_ptr(), ptr::null_mut(), None)
        };
    }
    is_ours
}

fn attach<'a>(db: &'a Db, inbox: &Arc<Inbox>) -> Result<&'a Capture> {
    let (draft, sentinel) = (Rc::default(), Rc::default());
    let recorder = Recorder::new(Arc::clone(inbox), Rc::clone(&draft), Rc::clone(&sentinel));
    let capture = Box::into_raw(Box::new(Capture {
        // SAFETY: SQLite destroys client data before it closes the connection.
        db: unsafe { Db::new(db.raw()) }?,
        inbox: Arc::clone(inbox),
        recorder: RefCell::new(recorder),
        draft,
        sentinel,
        missed_rollback: Cell::new(false),
        chain: Chain::default(),
    }));
    // SAFETY: the connection is open. It takes the box, and calls `detach` even if it fails.
    let code = unsafe {
        ffi::sqlite3_set_clientdata(db.raw(), CLIENT_DATA.as_ptr(), capture.cast(), Some(detach))
    };
    capture_of(db).ok_or_else(|| rusqlite::Error::SqliteFailure(ffi::Error::new(code), None).into())
}

unsafe extern "C" fn detach(capture: *mut c_void) {
    // SAFETY: this is the box from `attach`, which SQLite gives back once.
    let capture = unsafe { Box::from_raw(capture.cast::<Capture>()) };
    // Closing rolls back after this, and must find no hook that points here.
    set_hooks(&capture.db, None);
    contain(|| drop(capture));
}

fn client_data(db: &Db, name: &CStr) -> *mut c_void {
    // SAFETY: the connection is open, and the name is a C string.
    unsafe { ffi::sqlite3_get_clientdata(db.raw(), name.as_ptr()) }
}

fn capture_of(db: &Db) -> Option<&Capture> {
    // SAFETY: only `attach` stores client data of this name, and it lives until `unwatch` or
    // the next `attach`, after which their callers use no earlier reference.
    unsafe { client_data(db, CLIENT_DATA).cast::<Capture>().as_ref() }
}

/// Sets or clears our callbacks, leaving alone any slot that the program has taken over.
fn set_hooks(db: &Db, capture: Option<&Capture>) {
    let data: *mut c_void = capture.map_or(ptr::null(), ptr::from_ref).cast_mut().cast();
    let (raw, on) = (db.raw(), capture.is_some());
    // SQLite is unlinking the client data when it closes, but what is left of the list is whole.
    for (hook, _) in SLOTS
        .iter()
        .filter(|(_, key)| client_data(db, key).is_null())
    {
        // SAFETY: the connection is open, and `detach` clears these before the capture is freed.
        unsafe {
            match hook {
                Hook::Update => drop(ffi::sqlite3_update_hook(raw, on.then_some(on_row), data)),
                Hook::Commit => drop(ffi::sqlite3_commit_hook(raw, on.then_some(on_commit), data)),
                Hook::Rollback => {
                    ffi::sqlite3_rollback_hook(raw, on.then_some(on_rollback), data);
                }
                Hook::Authorizer => {
                    ffi::sqlite3_set_authorizer(raw, on.then_some(on_authorize), data);
                }
                Hook::Trace => {
                    let events = ffi::SQLITE_TRACE_STMT | ffi::SQLITE_TRACE_PROFILE;
                    ffi::sqlite3_trace_v2(raw, events, on.then_some(on_trace), data);
                }
            }
        }
    }
}

/// Runs `work`, and logs a panic instead of letting it unwind into C.
#[inline]
pub(super) fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    #[cold]
    fn report(panic: Box<dyn std::any::Any + Send>) {
        // The logger and the payload's destructor are the program's code, and may panic too.
        let log = move || log::error!("a callback panicked: {}", panic_message(&*panic));
        std::mem::forget(catch_unwind(AssertUnwindSafe(log)));
    }
    catch_unwind(AssertUnwindSafe(work)).map_err(report).ok()
}

impl Capture {
    /// # Safety
    /// `data` is what `set_hooks` gave to the callback that is running.
    unsafe fn from_callback<'a>(data: *mut c_void) -> &'a Self {
        // SAFETY: the capture outlives its hooks.
        unsafe { &*data.cast::<Self>() }
    }

    fn is_running_own_sql(&self) -> bool {
        self.recorder.try_borrow_mut().is_err()
    }

    /// Gives `None` if the callback came from the recorder's own SQL, or panicked.
    #[inline]
    fn record<T>(&self, event: impl FnOnce(&mut Recorder, &Db) -> T) -> Option<T> {
        let mut recorder = self.recorder.try_borrow_mut().ok()?;
        let outcome = contain(|| {
            recorder.leave_shortcut();
            event(&mut recorder, &self.db)
        });
        if outcome.is_none() {
            contain(|| recorder.recover(&self.db));
        }
        if self.missed_rollback.take() {
            contain(|| recorder.on_rollback());
        }
        outcome
    }

    #[inline]
    fn takes_shortcut(&self, event: impl FnOnce(&mut Recorder, &Db) -> bool) -> bool {
        let recorder = self.recorder.try_borrow_mut();
        recorder.is_ok_and(|mut it| contain(|| event(&mut it, &self.db)) == Some(true))
    }

    #[inline(never)]
    fn on_statement_start(&self, statement: Statement<'_>, text: Text<'_>) {
        // Inside another statement, SQLite passes a commented copy of the text.
        let is_nested = text.address() != statement.sql().address();
        // Two steps, so that a rollback caused by the first is not laid at the new run's door.
        let action = self.record(|it, db| it.on_statement_start(db, statement, is_nested));
        if let Some(action) = action.flatten() {
            self.record(|recorder, db| recorder.open_run(db, statement, action, is_nested));
        }
    }

    /// Tells whether the statement is over, rather than stepped on.
    #[inline(never)]
    fn on_statement_end(&self, statement: Statement<'_>) -> bool {
        if statement.is_query() {
            self.record(|recorder, _| recorder.publish_if_committed());
        } else if self.record(|it, db| it.on_statement_end(db, statement)) == Some(Next::StepToEnd)
        {
            // The last step calls this again, after the commit.
            statement.step_to_end();
            return false;
        }
        true
    }

    #[inline(never)]
    fn on_row(&self, op: Op, database: Text<'_>, table: Text<'_>, rowid: i64) {
        self.record(|recorder, db| recorder.on_row(db, op, database, table, rowid));
    }
}

unsafe extern "C" fn on_row(
    data: *mut c_void,
    code: c_int,
    database: *const c_char,
    table: *const c_char,
    rowid: i64,
) {
    // SAFETY: SQLite passes our data, and two names that last for the call.
    let (capture, database, table) = unsafe {
        (
            Capture::from_callback(data),
            Text::new(database),
            Text::new(table),
        )
    };
    let op = match code {
        ffi::SQLITE_INSERT => Op::Insert,
        ffi::SQLITE_DELETE => Op::Delete,
        _ => Op::Update,
    };
    if !capture.takes_shortcut(|recorder, _| recorder.try_row(op, database, table, rowid)) {
        capture.on_row(op, database, table, rowid);
    }
}

unsafe extern "C" fn on_commit(data: *mut c_void) -> c_int {
    // SAFETY: SQLite passes our data.
    unsafe { Capture::from_callback(data) }.record(Recorder::on_commit);
    0
}

unsafe extern "C" fn on_rollback(data: *mut c_void) {
    // SAFETY: SQLite passes our data.
    let capture = unsafe { Capture::from_callback(data) };
    capture.missed_rollback.set(capture.is_running_own_sql());
    capture.record(|recorder, _| recorder.on_rollback());
}

unsafe extern "C" fn on_trace(
    event: c_uint,
    data: *mut c_void,
    statement: *mut c_void,
    detail: *mut c_void,
) -> c_int {
    // SAFETY: SQLite passes our data and, for both events that we ask for, a live statement.
    let (capture, statement) = unsafe {
        (
            Capture::from_callback(data),
            Statement::new(statement.cast()),
        )
    };
    if capture.is_running_own_sql() {
        return 0;
    }
    if event == ffi::SQLITE_TRACE_STMT {
        // SAFETY: for this event the detail is the statement's text, or null if memory ran out.
        let text = unsafe { Text::new(detail.cast()) };
        if !statement.is_query() && !capture.takes_shortcut(|it, db| it.try_start(db, statement)) {
            capture.on_statement_start(statement, text);
        }
        capture.chain.started(text);
    } else if capture.takes_shortcut(|it, db| it.try_end(db, statement))
        || capture.on_statement_end(statement)
    {
        // SAFETY: for this event the detail points to the elapsed nanoseconds.
        let nanoseconds = unsafe { *detail.cast::<i64>() };
        capture.chain.finished(statement, nanoseconds.max(0) as u64);
    }
    0
}

unsafe extern "C" fn on_authorize(
    data: *mut c_void,
    code: c_int,
    first: *const c_char,
    second: *const c_char,
    database: *const c_char,
    trigger: *const c_char,
) -> c_int {
    // SAFETY: SQLite passes our data, and names that are null or last for the call.
    let (capture, request) = unsafe {
        let request = Request {
            code,
            first: Text::new(first),
            second: Text::new(second),
            database: Text::new(database),
            trigger: Text::new(trigger),
        };
        (Capture::from_callback(data), request)
    };
    let answer = contain(|| {
        capture.draft.borrow_mut().add(&capture.db, request);
        match capture.is_running_own_sql() {
            true => ffi::SQLITE_OK,
            false => capture.chain.authorize(request),
        }
    });
    match answer {
        // IGNORE makes a trigger's delete-all go row by row, through the update hook. A DROP
        // asks the same question and would be skipped, but a trigger cannot hold one.
        Some(ffi::SQLITE_OK) if code == ffi::SQLITE_DELETE && !trigger.is_null() => {
            ffi::SQLITE_IGNORE
        }
        Some(answer) => answer,
        None => ffi::SQLITE_DENY,
    }
}

/// # Safety
/// `db` is open, and SQLite is calling the sentinel on it.
pub(super) unsafe fn on_sentinel(db: *mut ffi::sqlite3, stage: Stage) {
    // SAFETY: the connection is open, and only `attach` stores client data of this name.
    let capture = unsafe {
        let data = ffi::sqlite3_get_clientdata(db, CLIENT_DATA.as_ptr());
        data.cast::<Capture>().as_ref()
    };
    let Some(capture) = capture else { return };
    capture
        .sentinel
        .set_enlisted(matches!(stage, Stage::Joined));
    if matches!(stage, Stage::Committed) {
        capture.record(|recorder, _| recorder.publish_if_committed());
    }
}
