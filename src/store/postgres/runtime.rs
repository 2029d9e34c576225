//! Keeps the client's calls off the threads of an async runtime.

use std::thread;

/// The client blocks on a runtime of its own, which panics on a thread of another. From there,
/// `work` runs on a new thread.
pub(super) fn off_runtime<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    if tokio::runtime::Handle::try_current().is_err() {
        return work();
    }
    let (mut work, mut value) = (Some(work), None);
    on_new_thread(&mut || value = work.take().map(|work| work()));
    value.expect("the thread has run the work")
}

/// This is not generic, because each type of closure would get its own copy of the code that
/// starts a thread.
fn on_new_thread(work: &mut (dyn FnMut() + Send)) {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}
