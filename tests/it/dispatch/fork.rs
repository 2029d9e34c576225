//! A child process inherits a watcher without its thread.

use rowwatch::rusqlite::Connection;
use rowwatch::{Error, Watcher};

#[allow(unsafe_code)]
unsafe extern "C" {
    fn fork() -> i32;
    fn waitpid(process: i32, status: *mut i32, options: i32) -> i32;
    safe fn alarm(seconds: u32) -> u32;
    safe fn _exit(status: i32) -> !;
}

#[test]
#[allow(unsafe_code)]
fn an_inherited_watcher_refuses_calls_and_can_be_dropped() {
    let watcher = Watcher::new().unwrap();
    let mut conn = Connection::open_in_memory().unwrap();
    // SAFETY: the child makes only calls that take no lock, and leaves through `_exit`.
    let child = unsafe { fork() };
    if child == 0 {
        alarm(60);
        let outcomes = [
            watcher.watch(&mut conn),
            watcher.subscribe_all().map(drop),
            watcher.observe(["t"], |_| ()).map(drop),
            watcher.observed_tables().map(drop),
            watcher.flush(),
        ];
        drop(watcher);
        let refused = outcomes
            .iter()
            .filter(|it| matches!(it, Err(Error::Forked)));
        _exit(refused.count() as i32);
    }
    let mut status = 0;
    // SAFETY: the status is written to a live integer.
    assert_eq!(unsafe { waitpid(child, &raw mut status, 0) }, child);
    let status =
        <std::process::ExitStatus as std::os::unix::process::ExitStatusExt>::from_raw(status);
    assert_eq!(status.code(), Some(5));
    watcher.flush().unwrap();
}
