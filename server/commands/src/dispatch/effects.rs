//! The messages that a transaction will send if it commits.

use locokv_store::Name;
use serde_bytes::Bytes;

use super::call::Outcome;
use crate::config::Events;
use crate::memory::Reservation;
use crate::messages::Message;
use crate::session::{Emitted, Outgoing, Session};

pub(super) struct Effects {
    pub messages: Vec<Outgoing>,
    memory: Reservation,
}

/// One key of a command that has run.
pub(super) struct Touched<'t> {
    pub name: Name<'t>,
    pub existed: bool,
    pub exists: bool,
}

impl Effects {
    pub fn new(session: &Session) -> Self {
        Self { messages: Vec::new(), memory: session.budget().reservation() }
    }

    pub fn add(&mut self, session: &Session, message: Outgoing) -> Outcome {
        if !self.memory.try_add(message.cost()) {
            return Err(session.out_of_memory());
        }
        self.messages.push(message);
        Ok(())
    }

    pub fn truncate(&mut self, len: usize) {
        let dropped: usize = self.messages.drain(len..).map(|message| message.cost()).sum();
        self.memory.resize(self.memory.bytes() - dropped);
    }

    /// Adds what a handler has emitted, and the events that follow from its keys' coming and going.
    pub fn add_events(
        &mut self,
        session: &Session,
        emitted: &[Emitted],
        keys: &mut [Touched<'_>],
        is_read: bool,
    ) -> Outcome {
        let wanted = session.live().events();
        let mut add = |class, event, (database, key): Name<'_>| {
            let (database, key) = (database.index() as u8, Bytes::new(key));
            let message = || Outgoing::new(&Message::KeyEvent { class, event, database, key });
            if wanted.sends(class) { self.add(session, message()) } else { Ok(()) }
        };
        for key in keys.iter().filter(|key| is_read && !key.existed) {
            add(Events::MISS, "keymiss", key.name)?;
        }
        let collections = Events::LIST | Events::SET | Events::HASH | Events::SORTED_SET;
        for &Emitted { class, event, key, is_replacement } in emitted {
            let Touched { name, existed, exists } = &mut keys[key];
            if *exists && !std::mem::replace(existed, true) {
                add(Events::NEW, "new", *name)?;
            }
            if *exists || !is_replacement {
                add(class, event, *name)?;
            }
            if *existed && !*exists && (is_replacement || class.has_any(collections)) {
                add(Events::GENERIC, "del", *name)?;
            }
        }
        Ok(())
    }
}
