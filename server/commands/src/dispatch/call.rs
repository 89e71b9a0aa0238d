//! What a handler is given, and what it gives back.

use locokv_resp::{Arguments, Reply};
use locokv_store::Entries;

use crate::refusal::Refusal;
use crate::session::Session;

/// One run of a command. If its handler refuses, what it has written of a reply is dropped.
pub(crate) struct Call<'c, 'a> {
    pub arguments: Arguments<'a>,
    pub entries: Entries<'c, 'a>,
    pub reply: Reply<'c>,
    pub session: &'c Session,
}

pub(crate) type Outcome = Result<(), Refusal>;

impl Call<'_, '_> {
    /// Fails if a value may not be `len` bytes long.
    pub fn check_length(&self, len: u64) -> Outcome {
        let limit = self.session.settings().value_bytes;
        if len > limit as u64 {
            return Err(Refusal::other(format_args!(
                "string exceeds maximum allowed size (proto-max-bulk-len): {limit} bytes (limits.value)"
            )));
        }
        Ok(())
    }
}
