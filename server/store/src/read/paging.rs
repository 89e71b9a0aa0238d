//! Running a caller's function so that the entries that it is given can get their pages.

use std::rc::Rc;

use loco_core::Fiber;
use tokio::sync::Semaphore;

use super::page_reader::{Failure, PageReader};
use crate::error::Error;
use crate::operation::{Context, Deadline};

/// Each has a stack, and may have a Lua state. A fiber never queues behind another for a lock, so
/// those that wait for their turn cannot deadlock.
const MAX_FIBERS: usize = 64;

/// One worker's.
pub(crate) struct Paging {
    context: Rc<Context>,
    /// For the operations that do not wait, of which there is only one at a time.
    at_once: Rc<PageReader>,
    fibers: Semaphore,
}

impl Paging {
    pub fn new(context: Rc<Context>) -> Self {
        let at_once = PageReader::new(context.clone(), None);
        Self { context, at_once, fibers: Semaphore::new(MAX_FIBERS) }
    }

    /// Runs `body` with no wait. `turn_bytes` counts the pages of all calls that share it, and bounds them.
    #[inline]
    pub fn run_at_once(&self, turn_bytes: &mut usize, body: impl FnOnce()) -> Result<(), Failure> {
        self.at_once.run(turn_bytes, body)
    }

    /// Runs `body` on a fiber.
    pub async fn run_waiting(
        &self,
        deadline: &Deadline,
        body: impl FnOnce(),
    ) -> Result<(), Failure> {
        let _turn = self.fibers.acquire().await.expect("it is never closed");
        let reader = PageReader::new(self.context.clone(), Some(deadline.clone()));
        let mut outcome = Ok(());
        let fiber = Fiber::new(|| outcome = reader.run(&mut 0, body));
        fiber.map_err(|_| Failure::Other(Error::MustWait))?.await;
        outcome
    }
}
