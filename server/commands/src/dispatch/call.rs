//! What a handler is given, and what it gives back.

use std::pin::{Pin, pin};

use futures_util::FutureExt;
use locokv_resp::{Arguments, Reply};
use locokv_store::{Database, Entries, Entry, Name, PageUnavailable, ValueType, Worker};

use crate::messages::Message;
use crate::refusal::Refusal;
use crate::session::{Outgoing, Session};

/// One run of a command. If its handler refuses, what it has written of a reply is dropped.
pub(crate) struct Call<'c, 'a> {
    pub arguments: Arguments<'a>,
    pub entries: Entries<'c, 'a>,
    pub reply: Reply<'c>,
    pub session: &'c Session,
}

pub(crate) type Outcome = Result<(), Refusal>;

/// What a command that is not a plain function on its keys can do inside a transaction. A failure that
/// [is void](Refusal::is_void) must be passed on.
pub(crate) trait Scope {
    /// Runs a checked command, on whichever keys it has.
    fn call(&mut self, call: Call<'_, '_>) -> Outcome;

    fn read(
        &mut self,
        names: &[Name<'_>],
        read: &mut dyn FnMut(&Entries<'_, '_>) -> Outcome,
    ) -> Outcome;

    fn write(
        &mut self,
        name: Name<'_>,
        write: &mut dyn FnMut(&mut Entry<'_>) -> Outcome,
    ) -> Outcome;

    /// Of the selected database, as [`Worker::scan`].
    fn scan(
        &mut self,
        cursor: u64,
        count: usize,
        only: Option<ValueType>,
    ) -> Result<(u64, Vec<Vec<u8>>), PageUnavailable>;

    fn count_keys(&mut self) -> Result<u64, PageUnavailable>;

    fn flush(&mut self, database: Option<Database>) -> Outcome;

    fn worker(&self) -> &Worker;

    fn wait(&mut self, future: Pin<&mut dyn Future<Output = ()>>) -> Result<(), PageUnavailable>;

    /// Sends a message if the transaction commits.
    fn send(&mut self, message: Outgoing) -> Outcome;

    /// What follows can be undone.
    fn begin_script(&mut self);

    /// How much the script has added to its values. `None` if no script is running.
    fn script_growth(&self) -> Option<usize>;

    fn end_script(&mut self, is_undone: bool);
}

/// Waits inside a transaction, for something that needs no lock.
pub(crate) fn wait_inside<T>(
    scope: &mut dyn Scope,
    future: impl Future<Output = T>,
) -> Result<T, PageUnavailable> {
    let mut future = pin!(future);
    let mut output = future.as_mut().now_or_never();
    if output.is_none() {
        scope.wait(pin!(future.map(|ready| output = Some(ready))))?;
    }
    Ok(output.expect("the wait has ended"))
}

/// As [`Session::ask`], inside a transaction.
pub(crate) fn ask_inside(
    scope: &mut dyn Scope,
    session: &Session,
    message: &Message<'_>,
) -> Result<Vec<Vec<u8>>, Refusal> {
    let answers = Outgoing::new(message).ask(scope.worker(), session.settings().timeout);
    Ok(wait_inside(scope, answers)??)
}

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
