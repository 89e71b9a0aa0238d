//! What a server remembers of a connection, so that the next can take its place.
//!
//! The password and the database are given again. A transaction cannot be: its remaining commands
//! would run one by one, or unwatched. So they are held back until it ends.

use crate::command::Command;
use crate::options::Options;
use crate::reply::Reply;

#[derive(Debug)]
pub(crate) struct Session {
    pub options: Options,
    is_watching: bool,
    /// After MULTI: for each queued command, the database that it selects.
    queued: Option<Vec<Option<u32>>>,
    /// Whether the transaction began on an earlier connection.
    is_interrupted: bool,
}

impl Session {
    pub fn new(options: Options) -> Self {
        Self { options, is_watching: false, queued: None, is_interrupted: false }
    }

    pub fn is_in_transaction(&self) -> bool {
        self.is_watching || self.is_queueing()
    }

    pub fn is_queueing(&self) -> bool {
        self.queued.is_some()
    }

    pub fn lose_connection(&mut self) {
        self.is_interrupted = self.is_in_transaction();
    }

    /// Whether `commands` belong to a transaction that is interrupted.
    pub fn holds_back(&self, commands: &[Command]) -> bool {
        self.is_interrupted
            && (self.is_queueing() || commands.iter().any(|command| command.is("MULTI")))
    }

    /// Whether running `commands` now could change a key.
    pub fn may_write(&self, commands: &[Command]) -> bool {
        // Only a MULTI that has been answered is known to hold back the writes after it.
        let mut is_queueing = self.is_queueing();
        commands.iter().any(|command| {
            if command.is_any(&["EXEC", "DISCARD", "RESET"]) {
                std::mem::take(&mut is_queueing) && command.is("EXEC")
            } else {
                !is_queueing && !command.is("MULTI") && !command.is_read_only()
            }
        })
    }

    /// Notes commands whose replies will never come.
    pub fn follow_unanswered(&mut self, commands: &[Command]) {
        for command in commands {
            self.follow_transaction(command);
            self.lose_connection();
        }
    }

    pub fn follow(&mut self, command: &Command, reply: &Reply) {
        let selected = || {
            str::from_utf8(command.0.get(1).filter(|_| command.is("SELECT"))?).ok()?.parse().ok()
        };
        match (reply, &mut self.queued) {
            // A refused EXEC ends its transaction, and a refused WATCH must keep the next from running.
            (Reply::Error(_), _) if !command.is_any(&["EXEC", "WATCH"]) => return,
            (Reply::Array(replies), Some(queued)) if command.is("EXEC") => {
                let done = queued
                    .iter()
                    .zip(replies)
                    .filter(|(_, reply)| !matches!(reply, Reply::Error(_)));
                done.filter_map(|(&database, _)| database)
                    .for_each(|database| self.options.database = database);
            }
            _ if command.is("RESET") => self.options.database = 0,
            (Reply::Status(status), Some(queued)) if status == "QUEUED" => {
                return queued.push(selected());
            }
            _ if command.is("AUTH") || (command.is("HELLO") && command.0.len() > 4) => {
                self.options.login = Some(command.clone())
            }
            _ => self.options.database = selected().unwrap_or(self.options.database),
        }
        self.follow_transaction(command);
    }

    fn follow_transaction(&mut self, command: &Command) {
        if command.is("RESET") || (self.is_queueing() && command.is_any(&["EXEC", "DISCARD"])) {
            (self.is_watching, self.queued) = (false, None);
        } else if !self.is_queueing() && command.is_any(&["WATCH", "UNWATCH"]) {
            self.is_watching = command.is("WATCH");
        } else if command.is("MULTI") {
            self.queued.get_or_insert_default();
        }
        self.is_interrupted &= self.is_in_transaction();
    }
}

#[test]
fn only_a_write_that_could_have_run_counts_as_one() {
    let may_write = |names: &str| {
        Session::new(Options::default())
            .may_write(&names.split(' ').map(Command::new).collect::<Vec<_>>())
    };
    for names in ["get PING", "MULTI GET EXEC"] {
        assert!(!may_write(names), "{names}");
    }
    for names in [
        "GET SET",
        "NEWFANGLED",
        "MULTI SET GET EXEC",
        "MULTI EXEC GETEX",
        "MULTI SET",
        "MULTI SET DISCARD",
    ] {
        assert!(may_write(names), "{names}");
    }
}
