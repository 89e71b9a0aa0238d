//! Requests that come between MULTI and EXEC.

use super::command::{NOT_IN_MULTI, UNQUEUED};
use super::request::Request;
use crate::refusal::Refusal;
use crate::session::Session;

/// Queues or refuses a request that comes after MULTI, and gives whether it was refused. `None` if it
/// is to run now.
pub fn enqueue(request: &Request<'_>, session: &Session, output: &mut Vec<u8>) -> Option<bool> {
    let (transaction, arguments) = (&mut *session.transaction().borrow_mut(), request.arguments);
    let checked = match request.check(session) {
        Ok(_) if request.has(UNQUEUED) => return None,
        Ok(_) if request.has(NOT_IN_MULTI) => {
            Err(Refusal::other("Command not allowed inside a transaction"))
        }
        Ok(_) => session.reserve_for(transaction, arguments.wire_len() + 16 * arguments.len()),
        Err(refusal) => Err(refusal),
    };
    let is_refused = checked.is_err();
    match checked {
        Ok(()) => {
            transaction.push(arguments);
            session.reply(output).status("QUEUED");
        }
        Err(refusal) if request.is("exec") => {
            *transaction = Default::default();
            session.refuse(refusal.aborting_exec(), output);
        }
        Err(refusal) => {
            transaction.fail();
            session.refuse(refusal, output);
        }
    }
    Some(is_refused)
}
