//! How notifications reach observers and subscriptions.

#[cfg(unix)]
mod fork;
mod limits;
mod memory;
mod observers;
mod shutdown;
mod subscriptions;
