//! How far a write has come.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;

use crate::error::Error;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Nothing that a reader could see has been written.
    #[default]
    Preparing,
    /// The caller was told that nothing changed, so nothing may.
    Abandoned,
    Committing,
    /// The write has taken effect, and only tidying is left.
    Committed,
}

/// The [`Stage`] of one write. It costs no allocation until it is shared with a protocol.
#[derive(Default)]
pub(crate) struct Progress(OnceCell<Rc<Cell<Stage>>>);

impl Progress {
    pub fn share(&self) -> Rc<Cell<Stage>> {
        self.0.get_or_init(Rc::default).clone()
    }

    pub fn is_committed(&self) -> bool {
        self.0.get().is_some_and(|stage| stage.get() == Stage::Committed)
    }

    /// What a caller that stops waiting is told.
    #[cold]
    pub fn give_up(&self) -> Result<(), Error> {
        let stage = self.share();
        match stage.get() {
            Stage::Preparing | Stage::Abandoned => {
                stage.set(Stage::Abandoned);
                Err(Error::TimedOut)
            }
            Stage::Committing => Err(Error::InDoubt),
            Stage::Committed => Ok(()),
        }
    }
}
