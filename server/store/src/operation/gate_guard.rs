//! Entering the gate, which an operation must do before it takes a lock.

use std::rc::Rc;

use super::context::Context;
use crate::error::Error;

/// The proof that an operation is inside the gate. It must outlive the operation's last put.
pub(crate) struct GateGuard {
    context: Rc<Context>,
    is_logged: bool,
}

impl GateGuard {
    /// Whether the operation's commit goes to the write-ahead log.
    #[inline]
    pub fn is_logged(&self) -> bool {
        self.is_logged
    }

    #[inline]
    pub async fn enter(context: &Rc<Context>) -> Result<Self, Error> {
        loop {
            if let Some(guard) = Self::try_enter(context) {
                return Ok(guard);
            }
            context.wait_at_gate().await?;
        }
    }

    #[inline]
    pub fn try_enter(context: &Rc<Context>) -> Option<Self> {
        let is_inside = context.node().gate.try_enter(context.thread().id().thread);
        is_inside.then(|| Self { context: context.clone(), is_logged: context.begin_write() })
    }

    /// As [`GateGuard::enter`], even if this node is frozen or lacks a part of its index.
    pub async fn enter_unless_paused(context: &Rc<Context>) -> Result<Self, Error> {
        while !context.node().gate.try_enter_unless_paused(context.thread().id().thread) {
            context.wait_at_gate().await?;
        }
        Ok(Self { context: context.clone(), is_logged: context.begin_write() })
    }

    /// For the operation that has paused all gates.
    pub fn despite_pause(context: &Rc<Context>) -> Self {
        context.node().gate.enter_regardless(context.thread().id().thread);
        Self { context: context.clone(), is_logged: context.begin_write() }
    }
}

impl Drop for GateGuard {
    #[inline]
    fn drop(&mut self) {
        self.context.end_write(self.is_logged);
        self.context.node().gate.leave(self.context.thread().id().thread);
    }
}
