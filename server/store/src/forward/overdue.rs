//! Responding to requests whose time is up.
//!
//! A response waits for all writes of its request, and one of those may share a commit that waits for
//! a stalled node. Its origin would give up on the whole request, and leave in doubt also the writes
//! that are done and those that never ran. So an overdue response goes out as it stands.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use super::job::Accepted;
use crate::operation::Context;

/// A request has a sweep's interval to settle by itself, and is answered within another. That is half
/// of the margin that its origin leaves.
const SWEEPS_A_TIMEOUT: u32 = 32;

pub(super) struct Overdue {
    context: Rc<Context>,
    /// A task sweeps these while there are any.
    requests: RefCell<Vec<Weak<Accepted>>>,
}

impl Overdue {
    pub fn new(context: Rc<Context>) -> Self {
        Self { context, requests: RefCell::default() }
    }

    #[inline]
    pub fn watch(self: &Rc<Self>, request: Weak<Accepted>) {
        let requests = &mut *self.requests.borrow_mut();
        if requests.is_empty() {
            self.context.thread().spawn(self.clone().sweep());
        } else if requests.len() == requests.capacity() {
            requests.retain(|request| request.strong_count() > 0);
            requests.reserve(requests.len());
        }
        requests.push(request);
    }

    async fn sweep(self: Rc<Self>) {
        let thread = self.context.thread();
        let interval = self.context.node().options.timeout / SWEEPS_A_TIMEOUT;
        while !self.requests.borrow().is_empty() {
            thread.sleep(interval).await;
            let now = thread.now();
            self.requests.borrow_mut().retain(|request| {
                let Some(request) = request.upgrade() else { return false };
                let is_overdue = now >= request.expires_at() + interval;
                if is_overdue {
                    request.respond();
                }
                !is_overdue
            });
        }
    }
}
