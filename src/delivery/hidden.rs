//! Secrets, which are stored and never shown.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::Error;

/// What stands for a secret in a listing.
pub(super) const HIDDEN: &str = "(hidden)";

/// A value that is stored and never shown.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Hidden<T = String>(pub T);

impl<T> fmt::Debug for Hidden<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HIDDEN)
    }
}

pub(super) fn hidden_was_sent() -> Error {
    Error::invalid(
        "destination",
        "it holds the \"(hidden)\" of a listing in place of a secret",
    )
}
