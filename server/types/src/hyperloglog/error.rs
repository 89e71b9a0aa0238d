//! Why a string cannot be used as a HyperLogLog.

/// The messages are those of Redis's error replies, without the code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The header or the length is wrong. The code is `WRONGTYPE`.
    #[error("Key is not a valid HyperLogLog string value.")]
    NotAHyperLogLog,
    /// The runs of a sparse value do not add up. The code is `INVALIDOBJ`.
    #[error("Corrupted HLL object detected")]
    Corrupted,
}
