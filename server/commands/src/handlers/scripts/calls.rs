//! The commands that a script runs.

use locokv_lua::{Bounds, Commands};
use locokv_resp::{Allocator, Arguments, Reply};
use locokv_store::Entries;

use crate::dispatch::{Call, Keys, Outcome, Request, Scope, Table};
use crate::handlers::streams::check_read_in_script;
use crate::memory::Reservation;
use crate::refusal::Refusal;
use crate::session::Session;

pub(super) struct Calls<'c> {
    session: &'c Session,
    table: &'c Table,
    scope: &'c mut dyn Scope,
    may_write: bool,
    /// For the reply of the last command.
    reply_memory: Reservation,
    /// Whether the store will drop the whole run.
    pub is_void: bool,
}

/// Grows the reply of a script's command, within the script's memory and that of all clients.
struct BoundedReply<'r> {
    session: &'r Session,
    bounds: &'r Bounds,
    memory: &'r Reservation,
}

impl<'c> Calls<'c> {
    pub fn new(
        session: &'c Session,
        table: &'c Table,
        scope: &'c mut dyn Scope,
        may_write: bool,
    ) -> Self {
        let reply_memory = session.budget().reservation();
        Self { session, table, scope, may_write, reply_memory, is_void: false }
    }

    fn run(&mut self, arguments: Arguments<'_>, bounds: &Bounds, output: &mut Vec<u8>) -> Outcome {
        self.admit(&Request::new(self.table, arguments))?;
        let allocator = BoundedReply { session: self.session, bounds, memory: &self.reply_memory };
        let reply = Reply::new(output, bounds.protocol()).within(&allocator);
        self.scope.call(Call { arguments, entries: Entries::none(), reply, session: self.session })
    }

    fn admit(&self, request: &Request<'_>) -> Outcome {
        let command = request.check(self.session).map_err(|refusal| match refusal {
            Refusal::Arity(_) => {
                Refusal::other("Wrong number of args calling Redis command from script")
            }
            Refusal::Unknown(_) => Refusal::other("Unknown Redis command called from script"),
            other => other,
        })?;
        if !command.is_scriptable() {
            Err(Refusal::other("This Redis command is not allowed from script"))
        } else if !self.may_write && command.is_refused_to_readers() {
            Err(Refusal::other("Write commands are not allowed from read-only scripts."))
        } else if command.keys() == Some(Keys::Streams) {
            check_read_in_script(request.arguments)
        } else {
            Ok(())
        }
    }
}

impl Allocator for BoundedReply<'_> {
    fn grow(&self, output: &mut Vec<u8>, more: usize, is_short: bool) -> bool {
        let least = output.len() + more;
        if is_short {
            output.reserve(more);
        } else if !self.bounds.allows(least) {
            return false;
        } else if !self.memory.try_grow(output, least, 2 * output.capacity()) {
            drop(self.session.out_of_memory());
            return false;
        }
        true
    }
}

impl Commands for Calls<'_> {
    fn call(&mut self, arguments: Arguments<'_>, bounds: &Bounds, output: &mut Vec<u8>) {
        if let Err(refusal) = self.run(arguments, bounds, output) {
            self.is_void |= refusal.is_void();
            output.clear();
            Reply::new(output, bounds.protocol()).error(refusal);
        }
    }

    /// The one user may run everything.
    fn permits(&self, arguments: Arguments<'_>) -> Option<bool> {
        Request::new(self.table, arguments).name().map(|_| true)
    }

    fn release_reply(&mut self) {
        self.reply_memory.resize(0);
    }

    fn added_bytes(&self) -> Option<usize> {
        self.scope.script_growth().filter(|_| !self.session.lacks_memory() && !self.is_void)
    }
}
