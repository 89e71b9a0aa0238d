//! Why a stream cannot take an operation.

use crate::error::Error;

/// The messages are those of Redis's error replies, without the code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StreamError {
    #[error("The stream has exhausted the last possible ID, unable to add more items")]
    IdsExhausted,
    #[error("The ID specified in XADD is equal or smaller than the target stream top item")]
    IdNotRising,
    #[error("Elements are too large to be stored")]
    EntryTooLarge,
    #[error("The ID specified in XSETID is smaller than the target stream top item")]
    LastIdTooSmall,
    #[error("The entries_added specified in XSETID is smaller than the target stream length")]
    TooFewAdded,
    #[error(transparent)]
    Value(#[from] Error),
}
