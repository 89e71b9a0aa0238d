//! Why a script cannot be loaded.

use std::fmt::Display;

/// The message is that of an error reply, without the code.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(message: impl Display) -> Self {
        Self(message.to_string())
    }
}
