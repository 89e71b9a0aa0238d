//! Why a value cannot take an operation.

use locokv_store::PageUnavailable;

/// The messages are those of Redis's error replies, without the code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("value is not an integer or out of range")]
    NotAnInteger,
    #[error("increment or decrement would overflow")]
    Overflow,
    #[error("value is not a valid float")]
    NotAFloat,
    #[error("increment would produce NaN or Infinity")]
    NotFinite,
    #[error("Operation against a key holding the wrong kind of value")]
    WrongType,
    /// For a caller to stop a visit with.
    #[error("the result would be larger than 1 GiB. Ask for less at once")]
    TooLarge,
    /// The store drops the whole operation, so no client is told this.
    #[error("a page of the value is not at hand")]
    PageUnavailable,
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<PageUnavailable> for Error {
    #[inline]
    fn from(_: PageUnavailable) -> Self {
        Self::PageUnavailable
    }
}
