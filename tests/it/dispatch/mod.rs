//! How notifications reach observers and subscriptions.

#[cfg(unix)]
mod fork;
mod limits;
mod memory;
mod observers;
mod receivers;
mod shutdown;
mod subscriptions;
