//! A place for a store, on either back end, and the macro that runs a test on both.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rowwatch::crossbeam_channel::Receiver;
use rowwatch::store::{Store, StoreTransaction};
use rowwatch::{Database, Durability};
use tempfile::TempDir;

use crate::support::PATIENCE;
use crate::support::process::{Process, role};

/// Makes a test for each back end of each `fn(&Site)`. A name may have a `cfg` before it.
macro_rules! on_each_backend {
    ($($(#[$gate:meta])* $test:ident),* $(,)?) => {
        mod sqlite {$(
            $(#[$gate])*
            #[test]
            fn $test() {
                super::$test(&crate::support::site::Site::sqlite());
            }
        )*}
        #[cfg(feature = "postgres")]
        mod postgres {$(
            $(#[$gate])*
            #[test]
            fn $test() {
                super::$test(&crate::support::site::Site::postgres());
            }
        )*}
    };
}
pub(crate) use on_each_backend;

pub struct Site {
    /// A path or a URL.
    pub address: String,
    /// In a child process, the part that it plays.
    pub role: Option<String>,
    pub dir: TempDir,
    _cleanup: Option<Box<dyn Send + Sync>>,
}

impl Site {
    pub fn sqlite() -> Self {
        Self::new(|dir| {
            (
                dir.path().join("test.db").to_str().unwrap().to_owned(),
                None,
            )
        })
    }

    pub fn new(create: impl FnOnce(&TempDir) -> (String, Option<Box<dyn Send + Sync>>)) -> Self {
        let role = role();
        // A child may be killed, so its folder goes inside its parent's.
        let dir = role
            .as_ref()
            .map_or_else(tempfile::tempdir, |it| tempfile::tempdir_in(&it[2]))
            .unwrap();
        let (address, _cleanup) = role
            .as_ref()
            .map_or_else(|| create(&dir), |it| (it[0].clone(), None));
        Self {
            address,
            role: role.map(|it| it[1].clone()),
            dir,
            _cleanup,
        }
    }

    pub fn is_sqlite(&self) -> bool {
        !self.address.starts_with("postgres")
    }

    /// Shares nothing with another, as if in another process.
    pub fn store(&self) -> Store {
        #[cfg(feature = "postgres")]
        if !self.is_sqlite() {
            return Store::open(&rowwatch::store::Postgres::connect(&self.address).unwrap())
                .unwrap();
        }
        Store::open(&self.database()).unwrap()
    }

    pub fn database(&self) -> Database {
        let builder = Database::builder()
            .durability(Durability::Off)
            .busy_timeout(PATIENCE);
        builder.open(&self.address).unwrap()
    }

    /// Runs the calling test again in another process, on this site.
    pub fn spawn(&self, role: &str) -> Process {
        Process::of_this_test(&[&self.address, role, self.dir.path().to_str().unwrap()])
    }

    /// As a program that knows nothing of this crate.
    #[track_caller]
    pub fn sql(&self, sql: &str) {
        #[cfg(feature = "postgres")]
        if !self.is_sqlite() {
            return self.client().batch_execute(sql).unwrap();
        }
        self.connection().execute_batch(sql).unwrap();
    }

    /// `1,a 2,b` for two rows of two columns.
    #[track_caller]
    pub fn select(&self, sql: &str) -> String {
        #[cfg(feature = "postgres")]
        if !self.is_sqlite() {
            return crate::postgres::select(&mut self.client(), sql);
        }
        crate::support::select(&self.connection(), sql).unwrap()
    }

    pub fn connection(&self) -> rowwatch::rusqlite::Connection {
        let conn = rowwatch::rusqlite::Connection::open(&self.address).unwrap();
        conn.busy_timeout(PATIENCE).unwrap();
        conn.execute_batch("PRAGMA synchronous = OFF").unwrap();
        conn
    }

    pub fn file(&self, name: &str, content: &[u8]) -> String {
        let path = self.dir.path().join(name);
        std::fs::write(&path, content).unwrap();
        path.to_str().unwrap().to_owned()
    }
}

pub fn execute(tx: &mut StoreTransaction<'_>, sql: &str) -> rowwatch::Result<()> {
    #[cfg(feature = "postgres")]
    if let Ok(client) = tx.postgres() {
        return Ok(client.batch_execute(sql)?);
    }
    Ok(tx.sqlite()?.execute_batch(sql)?)
}

#[track_caller]
pub fn next<T>(receiver: &Receiver<T>) -> T {
    receiver.recv_timeout(PATIENCE).unwrap()
}

/// For a stored state that nothing announces. The pause only spares the processor.
#[track_caller]
pub fn eventually(mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_so() {
        assert!(Instant::now() < deadline, "it never came about");
        std::thread::park_timeout(Duration::from_millis(2));
    }
}

/// Repeats `background` on another thread for as long as `work` runs.
pub fn while_repeating<T>(mut background: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    struct Over<'a>(&'a AtomicBool);
    impl Drop for Over<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::SeqCst);
        }
    }
    let is_over = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _over = Over(is_over);
        scope.spawn(move || {
            while !is_over.load(Ordering::SeqCst) {
                background();
            }
        });
        work()
    })
}

pub const HOUR: Duration = Duration::from_secs(3600);
