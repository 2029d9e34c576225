//! Sets the callbacks on a connection, and takes them off again.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_void};
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;

use rusqlite::{Connection, ffi};

use super::chained::{Chain, ChainedHooks};
use super::commit_guard::{CommitGuard, Fate};
use super::entry::{
    CLIENT_DATA, on_authorize, on_commit, on_rollback, on_row, on_sentinel, on_trace,
};
use super::watched::Watched;
use crate::dispatch::Inbox;
use crate::error::{Error, Hook, Result, contain};
use crate::hooks::transaction::Recorder;
use crate::sqlite::{Db, OwnSql, RawHandle, Sentinel, StageCallback};

/// The client data under which rusqlite, from 0.41 on, keeps the program's callback for each slot.
const SLOTS: [(Hook, &CStr); 5] = [
    (Hook::Update, c"sqlite3_update_hook"),
    (Hook::Commit, c"sqlite3_commit_hook"),
    (Hook::Rollback, c"sqlite3_rollback_hook"),
    (Hook::Authorizer, c"sqlite3_set_authorizer"),
    (Hook::Trace, c"sqlite3_trace_v2"),
];

/// Every copy of this crate sets client data of this name while it watches. It points to nothing.
const MARKER: &CStr = c"rowwatch";

/// The first releases set no marker, and keep their state under this name.
const STATE_OF_FIRST_RELEASES: &CStr = c"rowwatch 0.1.0";

/// SQLite gives back the argument of these when they are replaced.
const ROW_HOOKS: [Hook; 3] = [Hook::Update, Hook::Rollback, Hook::Commit];

pub(crate) fn watch(
    handle: RawHandle<'_>,
    inbox: &Arc<Inbox>,
    chained: Option<ChainedHooks>,
) -> Result<()> {
    if inbox.is_closed() {
        return Err(Error::Closed);
    }
    handle.with(|db| {
        if let Some(hook) = slot_of_rusqlite(db) {
            return Err(Error::HookInUse(hook));
        }
        let former = watched_of(db);
        let ours = former.map_or(ptr::null(), ptr::from_ref).cast();
        let (watched, displaced) = match former {
            Some(it) if Arc::ptr_eq(&it.inbox, inbox) => (it, take_foreign_hook(db, ours)),
            Some(it) if !it.inbox.is_closed() => return Err(Error::AlreadyWatched),
            None if is_watched_by_any_copy(db) => return Err(Error::AlreadyWatched),
            _ if !db.is_autocommit() || db.is_writing(None) => return Err(Error::InTransaction),
            _ => match take_foreign_hook(db, ours) {
                Some(hook) => return Err(Error::HookInUse(hook)),
                None => (attach(db, inbox)?, None),
            },
        };
        if let Some(chained) = chained {
            watched.chain.set(chained);
        }
        set_hooks(db, Some(watched));
        displaced.map_or(Ok(()), |hook| Err(Error::HookInUse(hook)))
    })
}

/// Tells whether the connection was watched through this inbox.
pub(crate) fn unwatch(conn: &mut Connection, inbox: &Arc<Inbox>) -> bool {
    // SAFETY: the handle is used only while `conn` is borrowed.
    let db = unsafe { Db::new(conn.handle()) };
    let is_ours = watched_of(&db).is_some_and(|watched| Arc::ptr_eq(&watched.inbox, inbox));
    if is_ours {
        Sentinel::unregister(&db);
        // SAFETY: the connection is open, and no callback is running, since we have it exclusively.
        unsafe {
            for name in [CLIENT_DATA.as_c_str(), MARKER] {
                ffi::sqlite3_set_clientdata(db.raw(), name.as_ptr(), ptr::null_mut(), None);
            }
        }
    }
    is_ours
}

/// Runs `work` inside the open transaction of a watched connection, and lets it commit nothing.
pub(crate) fn without_commits<T>(conn: &Connection, work: impl FnOnce() -> T) -> (T, Fate) {
    // SAFETY: the handle is used only while `conn` is borrowed, which also rules out `unwatch`.
    let db = unsafe { Db::new(conn.handle()) };
    match watched_of(&db) {
        Some(watched) => watched.commit_guard.during(work),
        None => (work(), Fate::Intact),
    }
}

/// Stops watching a connection, whichever watcher has it, and gives back the program's callbacks.
pub(crate) fn take_hooks(conn: &mut Connection) -> ChainedHooks {
    // SAFETY: the handle is used only while `conn` is borrowed.
    let db = unsafe { Db::new(conn.handle()) };
    let Some(watched) = watched_of(&db) else {
        return ChainedHooks::new();
    };
    let (hooks, inbox) = (watched.chain.take(), Arc::clone(&watched.inbox));
    unwatch(conn, &inbox);
    hooks
}

/// Removes what the program has put in place of our callbacks, and stops watching. The error names
/// a callback of the program's, and the value tells whether ours were all in place.
pub(crate) fn clear_hooks(conn: &mut Connection) -> Result<bool> {
    // SAFETY: the handle is used only while `conn` is borrowed.
    let db = unsafe { Db::new(conn.handle()) };
    let ours = watched_of(&db).map_or(ptr::null(), ptr::from_ref).cast();
    let arguments = ROW_HOOKS.map(|hook| (hook, take_hook(&db, hook)));
    let is_foreign = |it: &&(Hook, *const c_void)| !it.1.is_null() && it.1 != ours;
    let foreign = slot_of_rusqlite(&db).or(arguments.iter().find(is_foreign).map(|it| it.0));
    for (_, key) in SLOTS {
        // SAFETY: the connection is open. This frees a callback, which is unset before any SQL runs.
        unsafe { ffi::sqlite3_set_clientdata(db.raw(), key.as_ptr(), ptr::null_mut(), None) };
    }
    set_hooks(&db, None);
    drop(take_hooks(conn));
    let were_in_place = arguments.iter().all(|it| !it.1.is_null());
    foreign.map_or(Ok(were_in_place), |hook| Err(Error::HookInUse(hook)))
}

pub(crate) fn hook_set_by_rusqlite(conn: &Connection) -> Option<Hook> {
    // SAFETY: the handle is used only while `conn` is borrowed.
    slot_of_rusqlite(&unsafe { Db::new(conn.handle()) })
}

fn is_watched_by_any_copy(db: &Db) -> bool {
    [MARKER, STATE_OF_FIRST_RELEASES]
        .iter()
        .any(|it| !client_data(db, it).is_null())
}

fn slot_of_rusqlite(db: &Db) -> Option<Hook> {
    let mut slots = SLOTS.into_iter();
    slots.find_map(|(hook, key)| (!client_data(db, key).is_null()).then_some(hook))
}

/// Finds a hook that was set through the C interface. SQLite tells of one only by giving back its
/// argument as it is replaced, and never gives back the function, so the hook is gone afterwards.
fn take_foreign_hook(db: &Db, ours: *const c_void) -> Option<Hook> {
    ROW_HOOKS
        .into_iter()
        .find(|&hook| ![ptr::null(), ours].contains(&take_hook(db, hook)))
}

/// Unsets one of the [`ROW_HOOKS`], and gives its argument.
fn take_hook(db: &Db, hook: Hook) -> *const c_void {
    let (raw, null) = (db.raw(), ptr::null_mut());
    // SAFETY: the connection is open.
    unsafe {
        match hook {
            Hook::Update => ffi::sqlite3_update_hook(raw, None, null),
            Hook::Rollback => ffi::sqlite3_rollback_hook(raw, None, null),
            _ => ffi::sqlite3_commit_hook(raw, None, null),
        }
    }
}

fn attach<'a>(db: &'a Db, inbox: &Arc<Inbox>) -> Result<&'a Watched> {
    let (reports, sentinel) = (
        Rc::default(),
        Rc::new(Sentinel::new(&(on_sentinel as StageCallback))),
    );
    let recorder = Recorder::new(Arc::clone(inbox), Rc::clone(&reports), Rc::clone(&sentinel));
    let watched = Box::into_raw(Box::new(Watched {
        // SAFETY: SQLite destroys client data before it closes the connection.
        db: unsafe { OwnSql::new(db.raw()) }?,
        inbox: Arc::clone(inbox),
        recorder: RefCell::new(recorder),
        reports,
        sentinel,
        missed_rollback: Cell::new(false),
        is_resetting: Cell::new(false),
        commit_guard: CommitGuard::default(),
        chain: Chain::default(),
    }));
    // SAFETY: the connection is open. It takes the box, and calls `detach` even if it fails.
    let code = unsafe {
        ffi::sqlite3_set_clientdata(db.raw(), CLIENT_DATA.as_ptr(), watched.cast(), Some(detach))
    };
    let failure = || rusqlite::Error::SqliteFailure(ffi::Error::new(code), None);
    let watched = watched_of(db).ok_or_else(failure)?;
    // SAFETY: the connection is open, and nobody reads through the marker.
    unsafe { ffi::sqlite3_set_clientdata(db.raw(), MARKER.as_ptr(), ptr::dangling_mut(), None) };
    Ok(watched)
}

unsafe extern "C" fn detach(watched: *mut c_void) {
    // SAFETY: this is the box from `attach`, which SQLite gives back once.
    let watched = unsafe { Box::from_raw(watched.cast::<Watched>()) };
    // Closing rolls back after this, and must find no hook that points here.
    set_hooks(&watched.db, None);
    contain(|| drop(watched));
}

fn client_data(db: &Db, name: &CStr) -> *mut c_void {
    // SAFETY: the connection is open, and the name is a C string.
    unsafe { ffi::sqlite3_get_clientdata(db.raw(), name.as_ptr()) }
}

fn watched_of(db: &Db) -> Option<&Watched> {
    // SAFETY: only `attach` stores client data of this name, and it lives until `unwatch` or
    // the next `attach`, after which their callers use no earlier reference.
    unsafe { client_data(db, &CLIENT_DATA).cast::<Watched>().as_ref() }
}

/// Sets or clears our callbacks, leaving alone any slot that the program has taken over.
fn set_hooks(db: &Db, watched: Option<&Watched>) {
    let data: *mut c_void = watched.map_or(ptr::null(), ptr::from_ref).cast_mut().cast();
    let (raw, on) = (db.raw(), watched.is_some());
    // SQLite is unlinking the client data when it closes, but what is left of the list is whole.
    for (hook, _) in SLOTS
        .iter()
        .filter(|(_, key)| client_data(db, key).is_null())
    {
        // SAFETY: the connection is open, and `detach` clears these before the state is freed.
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
