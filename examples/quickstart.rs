//! An observer and a worker thread hear the same commits.
//!
//! ```text
//! cargo run --example quickstart
//! ```

use std::thread;

use rowwatch::rusqlite::Connection;
use rowwatch::{ChangeNotification, Result, Table, TableObserver, Watcher};

/// Runs on the dispatcher thread.
struct Printer;

impl TableObserver for Printer {
    fn tables(&self) -> Vec<Table> {
        vec![Table::new("todos")]
    }

    fn on_change(&mut self, change: &ChangeNotification) {
        println!("observer of todos:  {:?}", change.updates());
    }
}

fn main() -> Result<()> {
    env_logger::init();

    let mut conn = Connection::open_in_memory()?;
    conn.execute(
        "CREATE TABLE todos (id INTEGER PRIMARY KEY, title TEXT, done DEFAULT 0)",
        [],
    )?;

    let watcher = Watcher::new()?;
    watcher.watch(&mut conn)?;
    let _printer = watcher.add_observer(Box::new(Printer))?;

    let second_todo = watcher.subscribe([Table::new("todos").rows([2])])?;
    let worker = thread::spawn(move || {
        for change in second_todo {
            println!("worker on todo 2:   {:?}", change.updates());
        }
    });

    // Two rows in one commit make one notification.
    let tx = conn.transaction()?;
    tx.execute("INSERT INTO todos (title) VALUES ('water the plants')", [])?;
    tx.execute("INSERT INTO todos (title) VALUES ('write the docs')", [])?;
    tx.commit()?;

    // Nobody hears of a rollback.
    let tx = conn.transaction()?;
    tx.execute("DELETE FROM todos", [])?;
    tx.rollback()?;

    // The worker hears only the second of these.
    conn.execute("UPDATE todos SET done = 1 WHERE id = 1", [])?;
    conn.execute("DELETE FROM todos WHERE id = 2", [])?;

    // This delivers what was committed, and then ends the worker's loop.
    watcher.shutdown();
    worker.join().expect("the worker only prints");
    Ok(())
}
