//! Futures without a runtime.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use rowwatch::crossbeam_channel::{Sender, unbounded};

use super::PATIENCE;

struct Bell(Sender<()>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(());
    }
}

/// Polls a future once and drops it.
pub fn is_pending(future: impl Future) -> bool {
    pin!(future)
        .poll(&mut Context::from_waker(Waker::noop()))
        .is_pending()
}

/// Calls `cause` if the future has to wait, and polls it again only when it is woken.
pub fn await_after<T>(future: impl Future<Output = T> + Send, cause: impl FnOnce()) -> T {
    let ((bell, rung), mut cause, mut future) = (unbounded(), Some(cause), pin!(future));
    let waker = Arc::new(Bell(bell)).into();
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return value;
        }
        cause.take().into_iter().for_each(|cause| cause());
        rung.recv_timeout(PATIENCE).unwrap();
    }
}
