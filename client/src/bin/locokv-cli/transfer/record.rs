//! A key on its way from a server or a file. A large one travels as several records in a row.

use super::bytes::Bytes;
use super::value::Value;

/// A batch ends once its values come to this much.
pub const BATCH_BYTES: usize = 4 << 20;

pub struct Record {
    pub database: u32,
    pub key: Bytes,
    pub value: Value,
    /// In milliseconds of Unix time.
    pub expires_at_ms: Option<u64>,
    /// How many pieces of this key came before.
    pub piece: u64,
    pub is_last: bool,
}

impl Record {
    pub fn is_first(&self) -> bool {
        self.piece == 0
    }

    pub fn completes_a_key(&self) -> bool {
        self.is_last && !matches!(self.value, Value::Gone)
    }
}
