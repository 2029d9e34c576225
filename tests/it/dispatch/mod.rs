//! How notifications reach observers and subscriptions.

mod limits;
mod memory;
mod observers;
mod shutdown;
mod subscriptions;
