//! The bounds that no setting can raise.

/// The longest key, in bytes.
pub const MAX_KEY_BYTES: usize = 64 << 10;
pub(crate) const MAX_VALUE_BYTES: usize = 512 << 20;
pub const MAX_WORKERS: usize = 64;
