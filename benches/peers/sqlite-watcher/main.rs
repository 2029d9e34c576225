//! sqlite-watcher as a contestant. Its arguments are a file, and `writer` or `latency`.

#[path = "../loads.rs"]
mod loads;
#[path = "../protocol.rs"]
mod protocol;

use std::collections::BTreeSet;
use std::time::Instant;

use crossbeam_channel::{Sender, unbounded};
use sqlite_watcher::watcher::{TableObserver, Watcher};

use protocol::{Outcome, Requests};

struct Forward(Sender<()>);

impl TableObserver for Forward {
    fn tables(&self) -> Vec<String> {
        vec!["items".into()]
    }

    fn on_tables_changed(&self, _: &BTreeSet<String>) {
        let _ = self.0.send(());
    }
}

struct Watched(sqlite_watcher::connection::Connection<rusqlite::Connection>);

impl loads::Subject for Watched {
    fn conn(&self) -> &rusqlite::Connection {
        &self.0
    }

    fn committed(&mut self) -> Outcome<()> {
        Ok(self.0.publish_watcher_changes()?)
    }
}

fn main() -> Outcome<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let reports_wakes = arguments[2] == "latency";
    let watcher = Watcher::new()?;
    let conn = loads::connect(arguments[1].as_ref())?;
    let mut watched = Watched(sqlite_watcher::connection::Connection::new(
        conn,
        watcher.clone(),
    )?);
    let ((forward, changes), (wake, woken)) = (unbounded(), unbounded());
    let _handle = watcher.add_observer(Box::new(Forward(forward)))?;
    std::thread::spawn(move || {
        for () in changes.iter().filter(|()| reports_wakes) {
            let _ = wake.send(Instant::now());
        }
    });
    // Observers are added in the background.
    while watcher.observed_tables().is_empty() {
        std::thread::yield_now();
    }
    watched.0.sync_watcher_tables()?;
    Requests::new().serve(|load, count| match load {
        "latency" => loads::latencies(&mut watched, &woken, count),
        _ => loads::run(&mut watched, load, count),
    })
}
