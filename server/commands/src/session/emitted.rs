//! The keyspace events of the command that is running.

use std::cell::{Cell, RefCell};

use crate::config::Events;

/// Nothing is kept unless somebody [collects](Emitter::collect) it.
#[derive(Default)]
pub(crate) struct Emitter {
    is_collecting: Cell<bool>,
    events: RefCell<Vec<Emitted>>,
}

pub(crate) struct Emitted {
    pub class: Events,
    pub event: &'static str,
    /// Which of the command's keys it is about.
    pub key: usize,
    /// Whether the command has replaced the key's value, so that an empty result is a deletion instead.
    pub is_replacement: bool,
}

impl Emitter {
    #[inline(always)]
    pub fn emit(&self, emitted: Emitted) {
        if self.is_collecting.get() {
            self.keep(emitted);
        }
    }

    #[inline]
    pub fn is_collecting(&self) -> bool {
        self.is_collecting.get()
    }

    pub fn collect<T>(&self, command: impl FnOnce() -> T) -> (T, Vec<Emitted>) {
        self.is_collecting.set(true);
        let outcome = command();
        self.is_collecting.set(false);
        (outcome, self.events.take())
    }

    #[cold]
    fn keep(&self, emitted: Emitted) {
        self.events.borrow_mut().push(emitted);
    }
}
