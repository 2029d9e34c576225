//! Callbacks, their handles, and what they may do.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rowwatch::{ChangeNotification, Error, ObserverHandle, Table, TableObserver, Watcher};

use crate::support::lingering::Lingering;
use crate::support::{Mode, NOTHING, Rig, SIMPLE, Stall, capture_logs, describe, logged};

struct Diary(Sender<String>);

impl TableObserver for Diary {
    fn tables(&self) -> Vec<Table> {
        vec![Table::new("t")]
    }

    fn on_change(&mut self, change: &ChangeNotification) {
        assert_eq!(thread::current().name(), Some("rowwatch-dispatch"));
        self.0.send(describe(change)).unwrap();
    }
}

fn diary(watcher: &Watcher) -> (ObserverHandle, Receiver<String>) {
    let (sender, entries) = mpsc::channel();
    (
        watcher.add_observer(Box::new(Diary(sender))).unwrap(),
        entries,
    )
}

fn read(rig: &Rig, entries: &Receiver<String>) -> Vec<String> {
    rig.watcher.flush().unwrap();
    entries.try_iter().collect()
}

fn is_dropped(entries: &Receiver<String>) -> bool {
    entries.try_recv() == Err(mpsc::TryRecvError::Disconnected)
}

#[test]
fn an_observer_hears_init_and_its_commits_until_its_handle_drops() {
    let rig = Rig::simple();
    let (handle, entries) = diary(&rig.watcher);
    rig.run("INSERT INTO t VALUES (1, 0); INSERT INTO u VALUES (1, 0)");
    assert_eq!(read(&rig, &entries), ["t^", "t+1"]);
    drop(handle);
    rig.run("INSERT INTO t VALUES (2, 0)");
    assert_eq!(read(&rig, &entries), NOTHING);
    assert!(is_dropped(&entries));
}

#[test]
fn deferred_removal_does_not_wait_and_skips_what_is_queued() {
    let rig = Rig::simple();
    let (handle, entries) = diary(&rig.watcher);
    let detached = handle.detach();
    rig.run("INSERT INTO t VALUES (1, 0)");
    let stall = Stall::new(&rig.watcher);
    rig.run("INSERT INTO t VALUES (2, 0)");
    detached.remove_deferred();
    drop(stall);
    assert_eq!(read(&rig, &entries), ["t^", "t+1"]);
}

#[test]
fn waiting_removal_outlasts_the_callback_under_way() {
    let ways: [fn(ObserverHandle); 2] = [ObserverHandle::remove, |it| it.detach().remove()];
    for remove in ways {
        for shut_down_first in [false, true] {
            let watcher = Watcher::new().unwrap();
            let ((lingering, witness), inner_watcher) = (Lingering::new(), watcher.clone());
            let handle = watcher.observe(["t"], move |_| {
                if shut_down_first {
                    inner_watcher.shutdown();
                }
                lingering.call();
            });
            witness.assert_waits(|| remove(handle.unwrap()));
        }
    }
}

#[test]
fn a_stale_handle_never_removes_a_newer_observer() {
    let rig = Rig::simple();
    let (old, _old_entries) = diary(&rig.watcher);
    let stale = old.detach();
    stale.remove();
    let (_newer, entries) = diary(&rig.watcher);
    stale.remove();
    stale.remove_deferred();
    rig.run("INSERT INTO t VALUES (1, 0)");
    assert_eq!(read(&rig, &entries), ["t^", "t+1"]);
}

#[test]
fn a_callback_adds_and_removes_observers_itself_included() {
    let rig = Rig::simple();
    let handles = Arc::new(Mutex::new(Vec::<ObserverHandle>::new()));
    let (added, new_diary) = mpsc::channel();
    let (watcher, to_remove) = (rig.watcher.clone(), Arc::clone(&handles));
    let own = rig.watcher.observe(["t"], move |change| {
        if !change.is_init() {
            to_remove
                .lock()
                .unwrap()
                .drain(..)
                .for_each(ObserverHandle::remove);
            added.send(diary(&watcher)).unwrap();
        }
    });
    let (victim, victim_entries) = diary(&rig.watcher);
    handles.lock().unwrap().extend([own.unwrap(), victim]);
    rig.run("INSERT INTO t VALUES (1, 0)");
    let (_handle, entries) = new_diary.recv().unwrap();
    rig.run("INSERT INTO t VALUES (2, 0)");
    assert_eq!(read(&rig, &entries), ["t^", "t+2"]);
    assert_eq!(read(&rig, &victim_entries), ["t^"]);
    assert!(new_diary.recv().is_err());
}

#[test]
fn a_callback_writes_to_the_database() {
    for mode in Mode::FILES {
        let rig = Rig::new(mode, SIMPLE);
        let conn = rig.another_watched();
        let _copier = rig.watcher.observe(["t"], move |change| {
            for id in change.updates().filter_map(|update| update.rowid()) {
                conn.execute("INSERT INTO u SELECT * FROM t WHERE id = ?", [id])
                    .unwrap();
            }
        });
        rig.run("INSERT INTO t VALUES (7, 0)");
        let heard: Vec<_> = rig.all.iter().take(2).map(|it| describe(&it)).collect();
        assert_eq!(heard, ["t+7", "u+7"]);
    }
}

#[test]
fn calls_that_wait_for_the_dispatcher_fail_inside_a_callback() {
    let watcher = Watcher::new().unwrap();
    let (inner, (sender, errors)) = (watcher.clone(), mpsc::channel());
    let _handle = watcher.observe(["t"], move |_| {
        sender
            .send((inner.flush(), inner.observed_tables()))
            .unwrap();
    });
    let (flush, tables) = errors.recv().unwrap();
    assert!(matches!(
        flush,
        Err(Error::WouldDeadlock { call: "flush", .. })
    ));
    assert!(matches!(tables, Err(Error::WouldDeadlock { .. })));
}

#[test]
fn a_panicking_observer_is_logged_and_removed_and_the_others_go_on() {
    struct PanicsOnDrop;
    impl Drop for PanicsOnDrop {
        fn drop(&mut self) {
            panic!("and again");
        }
    }
    capture_logs();
    let rig = Rig::simple();
    let bomb = PanicsOnDrop;
    let handle = rig.watcher.observe(["t", "only_here"], move |change| {
        let _ = &bomb;
        assert!(change.is_init(), "out of cheese");
    });
    let _handle = handle.unwrap().with_label("mouse");
    let (_other, entries) = diary(&rig.watcher);
    rig.run("INSERT INTO t VALUES (1, 0); INSERT INTO t VALUES (2, 0)");
    assert_eq!(read(&rig, &entries), ["t^", "t+1", "t+2"]);
    let expected =
        r#"ERROR observer "mouse" of ["t", "only_here"] panicked and was removed: out of cheese"#;
    assert_eq!(logged("\"mouse\""), [expected]);
    assert_eq!(
        rig.watcher.observed_tables().unwrap(),
        [Table::all(), Table::new("t")]
    );
}

#[test]
fn a_slow_observer_is_logged() {
    capture_logs();
    for (threshold, label, lines) in [(Duration::ZERO, "snail", 1), (Duration::MAX, "hare", 0)] {
        let watcher = Watcher::builder()
            .slow_observer_threshold(threshold)
            .build()
            .unwrap();
        let stall = Stall::new(&watcher);
        let _handle = watcher.observe(["t"], |_| ()).unwrap().with_label(label);
        drop(stall);
        watcher.flush().unwrap();
        assert_eq!(
            logged(&format!("WARN observer \"{label}\" of [\"t\"] is slow")).len(),
            lines
        );
    }
}
