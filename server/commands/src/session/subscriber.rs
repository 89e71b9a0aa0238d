//! What one client has subscribed to.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::context::{WaitingClient, WorkerContext};
use crate::memory::Reservation;
use crate::messages::{Kind, Mailbox};

/// About what a subscription takes on its own node besides its name, which is kept twice.
const SUBSCRIPTION_BYTES: usize = 640;

/// Dropping it ends the subscriptions.
pub(crate) struct Subscriber {
    context: Rc<WorkerContext>,
    client: u64,
    pub mailbox: Rc<Mailbox>,
    /// By [`Kind`].
    names: [BTreeSet<Vec<u8>>; Kind::COUNT],
    memory: Reservation,
    /// While it has any subscription.
    waiting: Option<WaitingClient>,
}

impl Subscriber {
    pub(super) fn new(context: Rc<WorkerContext>, client: u64) -> Self {
        let (memory, names) = (context.budget.reservation(), Default::default());
        Self { context, client, mailbox: Rc::default(), names, memory, waiting: None }
    }

    pub fn names(&self, kind: Kind) -> &BTreeSet<Vec<u8>> {
        &self.names[kind as usize]
    }

    /// How many it has of each [`Kind`].
    pub fn counts(&self) -> [usize; Kind::COUNT] {
        self.names.each_ref().map(BTreeSet::len)
    }

    /// Gives false if there is no memory for it.
    pub fn subscribe(&mut self, kind: Kind, name: &[u8]) -> bool {
        if self.names(kind).contains(name) {
            return true;
        } else if !self.memory.try_add(cost(name)) {
            return false;
        }
        self.names[kind as usize].insert(name.to_vec());
        self.context.registry.add(kind, name, self.client, self.mailbox.clone());
        self.waiting.get_or_insert_with(|| WaitingClient::subscribed(&self.context));
        self.context.count_channels();
        true
    }

    pub fn unsubscribe(&mut self, kind: Kind, name: &[u8]) {
        if self.names[kind as usize].remove(name) {
            self.memory.resize(self.memory.bytes() - cost(name));
            self.context.registry.remove(kind, name, self.client);
            self.waiting.take_if(|_| self.names.iter().all(BTreeSet::is_empty));
            self.context.count_channels();
        }
    }

    pub fn unsubscribe_from_all(&mut self) {
        for kind in [Kind::Channel, Kind::Pattern, Kind::ShardChannel, Kind::Monitor] {
            while let Some(name) = self.names(kind).first().cloned() {
                self.unsubscribe(kind, &name);
            }
        }
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        self.unsubscribe_from_all();
    }
}

fn cost(name: &[u8]) -> usize {
    SUBSCRIPTION_BYTES + 2 * name.len()
}
