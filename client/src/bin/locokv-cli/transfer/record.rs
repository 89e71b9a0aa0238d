//! A key on its way from a server or a file.

/// A batch ends once its values come to this much.
pub const BATCH_BYTES: usize = 4 << 20;

pub struct Record {
    pub database: u32,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
    /// In milliseconds of Unix time.
    pub expires_at_ms: Option<u64>,
}
