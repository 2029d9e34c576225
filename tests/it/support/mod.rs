//! What the tests share.

pub mod awaiting;

#[cfg(any(feature = "delivery", feature = "postgres"))]
pub mod certificates;
#[cfg(feature = "postgres")]
pub mod cluster;
pub mod lingering;
pub mod process;
pub mod random_sql;
#[cfg(feature = "store")]
pub mod site;

use std::path::PathBuf;
use std::process::Command;
use std::sync::{Mutex, Once};
use std::time::Duration;

use rowwatch::crossbeam_channel::{Sender, bounded};
use rowwatch::rusqlite::Connection;
use rowwatch::rusqlite::functions::FunctionFlags;
use rowwatch::rusqlite::types::Value;
use rowwatch::{
    ChangeNotification, Database, DatabaseBuilder, Durability, ObserverHandle, Op, Subscription,
    Table, Update, Watcher,
};
use tempfile::TempDir;

/// Only bounds a test that has already failed.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The size of a test that takes seconds at its `long` size, which `ROWWATCH_LONG` asks for.
pub fn size<T>(quick: T, long: T) -> T {
    match std::env::var_os("ROWWATCH_LONG") {
        Some(_) => long,
        None => quick,
    }
}

/// How many seeds a model test tries. `ROWWATCH_SEEDS` gives any other number.
pub fn seeds(quick: u64, long: u64) -> u64 {
    std::env::var("ROWWATCH_SEEDS").map_or(size(quick, long), |it| it.parse().unwrap())
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Memory,
    Journal,
    Wal,
}

impl Mode {
    pub const ALL: [Self; 3] = [Self::Memory, Self::Journal, Self::Wal];
    pub const FILES: [Self; 2] = [Self::Journal, Self::Wal];
}

/// A place for one database.
pub struct Home {
    pub dir: TempDir,
    mode: Mode,
}

impl Home {
    pub fn new(mode: Mode) -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self { dir, mode }
    }

    /// A file gets this text encoding.
    pub fn encoded(mode: Mode, encoding: &str) -> Self {
        let home = Self::new(mode);
        // The first table fixes the encoding.
        let sql = format!("PRAGMA encoding = '{encoding}'; CREATE TABLE t(x); DROP TABLE t");
        let conn = Connection::open(home.path()).unwrap();
        conn.execute_batch(&sql).unwrap();
        home
    }

    pub fn path(&self) -> PathBuf {
        self.dir.path().join("test.db")
    }

    pub fn connect(&self) -> Connection {
        let conn = match self.mode {
            Mode::Memory => Connection::open_in_memory(),
            Mode::Journal | Mode::Wal => Connection::open(self.path()),
        }
        .unwrap();
        conn.busy_timeout(PATIENCE).unwrap();
        conn.execute_batch("PRAGMA synchronous=OFF").unwrap();
        if self.mode == Mode::Wal {
            conn.execute_batch("PRAGMA journal_mode=WAL").unwrap();
        }
        conn
    }
}

/// A watched connection with a subscription to every table.
pub struct Rig {
    pub conn: Connection,
    pub all: Subscription,
    pub watcher: Watcher,
    pub home: Home,
}

impl Rig {
    pub fn new(mode: Mode, schema: &str) -> Self {
        Self::on(Watcher::new().unwrap(), mode, schema)
    }

    /// In memory, with the tables `t` and `u`.
    pub fn simple() -> Self {
        Self::new(Mode::Memory, SIMPLE)
    }

    pub fn on(watcher: Watcher, mode: Mode, schema: &str) -> Self {
        let home = Home::new(mode);
        let mut conn = home.connect();
        conn.execute_batch(schema).unwrap();
        watcher.watch(&mut conn).unwrap();
        let all = subscribe(&watcher, [Table::all()]);
        Self {
            conn,
            all,
            watcher,
            home,
        }
    }

    #[track_caller]
    pub fn run(&self, sql: &str) {
        self.conn.execute_batch(sql).unwrap();
    }

    pub fn heard(&self) -> Vec<String> {
        self.heard_by(&self.all)
    }

    /// One string for each notification since the last call.
    pub fn heard_by(&self, subscription: &Subscription) -> Vec<String> {
        self.watcher.flush().unwrap();
        subscription.try_iter().map(|it| describe(&it)).collect()
    }

    pub fn another_watched(&self) -> Connection {
        let mut conn = self.home.connect();
        self.watcher.watch(&mut conn).unwrap();
        conn
    }
}

pub const SIMPLE: &str =
    "CREATE TABLE t(id INTEGER PRIMARY KEY, v); CREATE TABLE u(id INTEGER PRIMARY KEY, v);";

pub const NOTHING: [&str; 0] = [];

/// Subscribes and takes the Init.
pub fn subscribe(
    watcher: &Watcher,
    tables: impl IntoIterator<Item = impl Into<Table>>,
) -> Subscription {
    let subscription = watcher.subscribe(tables).unwrap();
    assert!(subscription.try_recv().unwrap().unwrap().is_init());
    subscription
}

pub fn table_of(update: Update<'_>) -> String {
    match update.database() {
        "main" => update.table().to_owned(),
        database => format!("{database}.{}", update.table()),
    }
}

/// `t+1 t~2 t-3 u!` for an insert, an update, a delete and an Invalidate.
pub fn describe(note: &ChangeNotification) -> String {
    let updates = note.updates().map(|update| {
        let sign = match update.op() {
            Op::Init => "^",
            Op::Insert => "+",
            Op::Update => "~",
            Op::Delete => "-",
            Op::Invalidate => "!",
        };
        let rowid = update.rowid().map_or(String::new(), |id| id.to_string());
        format!("{}{sign}{rowid}", table_of(update))
    });
    let merged = note.is_merged().then(|| "(merged)".to_owned());
    updates.chain(merged).collect::<Vec<_>>().join(" ")
}

/// Holds the dispatcher inside a callback until it is dropped.
pub struct Stall {
    _release: Sender<()>,
    _handle: ObserverHandle,
}

impl Stall {
    pub fn new(watcher: &Watcher) -> Self {
        let (release, released) = bounded::<()>(0);
        let (enter, entered) = bounded(1);
        let handle = watcher.observe(NOTHING, move |_| {
            enter.send(()).unwrap();
            let _ = released.recv();
        });
        entered.recv_timeout(PATIENCE).unwrap();
        Self {
            _release: release,
            _handle: handle.unwrap(),
        }
    }
}

static LOG: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub fn capture_logs() {
    struct Logger;
    impl log::Log for Logger {
        fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
            metadata.level() <= log::Level::Warn
        }
        fn log(&self, record: &log::Record<'_>) {
            let line = format!("{} {}", record.level(), record.args());
            LOG.lock().unwrap().push(line);
        }
        fn flush(&self) {}
    }
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        log::set_logger(&Logger).unwrap();
        log::set_max_level(log::LevelFilter::Warn);
    });
}

/// The lines logged so far, by any test, that contain `needle`.
pub fn logged(needle: &str) -> Vec<String> {
    let log = LOG.lock().unwrap();
    log.iter()
        .filter(|it| it.contains(needle))
        .cloned()
        .collect()
}

/// Runs the calling test's `body` in a process of its own.
pub fn in_own_process(body: impl FnOnce()) {
    const MARKER: &str = "ROWWATCH_TEST_CHILD";
    if std::env::var_os(MARKER).is_some() {
        return body();
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let mut child = Command::new(std::env::current_exe().unwrap());
    child
        .args([&test, "--exact", "--include-ignored", "--nocapture"])
        .env(MARKER, "1");
    let output = child.output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(
        output.status.success() && out.contains("1 passed"),
        "{out}{err}"
    );
    print!("{err}");
}

/// A database in memory, or in `home`'s file.
pub fn open(home: &Home, builder: DatabaseBuilder, schema: &str) -> Database {
    let builder = builder.durability(Durability::Off);
    let db = match home.mode {
        Mode::Memory => builder.open_in_memory(),
        Mode::Journal | Mode::Wal => builder.open(home.path()),
    };
    let db = db.unwrap();
    write(&db, schema);
    db
}

/// Runs `test` on a database in a file, and on one in memory.
pub fn with_each_database(schema: &str, test: impl Fn(Database)) {
    for mode in [Mode::Wal, Mode::Memory] {
        let home = Home::new(mode);
        test(open(&home, Database::builder(), schema));
    }
}

#[track_caller]
pub fn write(db: &Database, sql: &str) {
    db.write(|tx| tx.execute_batch(sql)).unwrap();
}

/// `1,a 2,b` for two rows of two columns.
pub fn select(conn: &Connection, sql: &str) -> rowwatch::Result<String> {
    let mut statement = conn.prepare_cached(sql)?;
    let rows = statement.query_map([], |row| {
        let cells = (0..row.as_ref().column_count()).map(|column| match row.get_unwrap(column) {
            Value::Integer(integer) => integer.to_string(),
            Value::Text(text) => text,
            other => format!("{other:?}"),
        });
        Ok(cells.collect::<Vec<_>>().join(","))
    })?;
    Ok(rows.collect::<Result<Vec<_>, _>>()?.join(" "))
}

#[track_caller]
pub fn read(db: &Database, sql: &str) -> String {
    db.read(|tx| select(tx, sql)).unwrap()
}

/// `exec(sql)` runs SQL from inside a statement, and `try_exec(sql)` swallows its error.
pub fn add_exec_functions(conn: &Connection) {
    for name in ["exec", "try_exec"] {
        let flags = FunctionFlags::SQLITE_UTF8;
        let added = conn.create_scalar_function(name, 1, flags, move |call| {
            #[allow(unsafe_code)]
            // SAFETY: the connection is used only during this call, on this thread.
            let conn = unsafe { call.get_connection() }?;
            let result = conn.execute_batch(&call.get::<String>(0)?);
            result.or_else(|error| (name == "try_exec").then_some(()).ok_or(error))?;
            Ok(1)
        });
        added.unwrap();
    }
}

/// One string for each notification since the last call, with `outside` before an external one.
pub fn heard(db: &Database, subscription: &Subscription) -> Vec<String> {
    db.flush().unwrap();
    let describe = |note| match describe(&note) {
        text if note.is_external() => format!("outside {text}"),
        text => text,
    };
    subscription.try_iter().map(describe).collect()
}

/// Polls too rarely to play a part.
pub fn unhurried() -> DatabaseBuilder {
    Database::builder().poll_interval(Duration::from_secs(3600))
}

/// From 0.41 on. `ROWWATCH_RUSQLITE` names the version when it is not the one of the lock file.
pub fn rusqlite_shows_callbacks() -> bool {
    !std::env::var("ROWWATCH_RUSQLITE").is_ok_and(|version| version.as_str() < "0.41")
}
