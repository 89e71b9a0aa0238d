//! Freeing the pages that no root owns.
//!
//! Deleting or replacing a value touches only its root, and tells the primary. That one then goes through
//! the pages under the key's lock, a few at a time. Word of a drop is lost with its epoch, so each epoch
//! starts with a pass over all pages, behind the service.
//!
//! A page is live only once its root is live or pending, and the [lister](Lister) waits for a pending
//! one. So a live page whose value no key has is an orphan. It stays one, since no value's id returns.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join;

use crate::commit::Announcer;
use crate::error::Error;
use crate::fault::Fault;
use crate::keyspace::{Listed, Lister};
use crate::layout::slot::Load;
use crate::layout::{KeyHash, Message, PageName, Partition};
use crate::operation::{Context, Deadline, Entries, Entry};
use crate::write::{Writer, write_many};

/// After a batch that has failed.
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Collector {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    lister: Rc<Lister>,
    writer: Rc<Writer>,
}

impl Collector {
    pub fn new(
        context: Rc<Context>,
        announcer: Rc<Announcer>,
        lister: Rc<Lister>,
        writer: Rc<Writer>,
    ) -> Self {
        Self { context, announcer, lister, writer }
    }

    /// Frees the orphans whose primary is this node, until the epoch ends.
    pub async fn collect(&self, deadline: &Deadline) {
        // Both fail only once the epoch is ending, and the next starts afresh.
        let _ = join(self.collect_leftovers(deadline), self.collect_dropped(deadline)).await;
    }

    async fn collect_leftovers(&self, deadline: &Deadline) -> Result<(), Error> {
        let node = self.context.node();
        for partition in Partition::all().filter(|_| !self.context.has(Fault::NoOrphanScan)) {
            // While a partition loads, its pages come before their roots.
            let route = node.map.route(partition);
            if route.primary() == self.context.thread().node()
                && route.condition.check().is_ok()
                && node.state.index.pages_in(partition, None) > 0
            {
                self.collect_in(partition, |_| true, deadline).await?;
            }
        }
        Ok(())
    }

    async fn collect_dropped(&self, deadline: &Deadline) -> Result<(), Error> {
        let node = self.context.node();
        loop {
            let mut dropped = node.garbage.take_own().await;
            dropped.sort_unstable();
            for alike in
                dropped.chunk_by(|(one, _), (other, _)| one.partition() == other.partition())
            {
                let lock_of = |hash| node.options.geometry.locks.lock_of(hash);
                let is_wanted = |page| {
                    alike.binary_search_by_key(&lock_of(page), |&(key, _)| lock_of(key)).is_ok()
                };
                let (first, _) = alike[0];
                self.collect_in(first.partition(), is_wanted, deadline).await?;
                let bytes = alike.iter().map(|(_, bytes)| bytes).sum();
                self.announcer.announce(&Message::Collected(first, bytes)).await;
            }
        }
    }

    async fn collect_in(
        &self,
        partition: Partition,
        is_wanted: impl Fn(KeyHash) -> bool,
        deadline: &Deadline,
    ) -> Result<(), Error> {
        let pages = self.context.index().pages(partition, is_wanted);
        let mut hashes: Vec<_> = pages.into_iter().map(|(hash, _)| hash).collect();
        hashes.dedup();
        for batch in hashes.chunks(self.writer.batch_keys()) {
            while self.delete_orphans(batch, deadline).await.is_err() {
                self.context.may_commit()?;
                self.context.thread().sleep(PAUSE).await;
            }
            self.context.thread().yield_now().await;
        }
        Ok(())
    }

    async fn delete_orphans(&self, hashes: &[KeyHash], deadline: &Deadline) -> Result<(), Error> {
        let value_of = |page: &Listed| PageName::from_bytes(&page.key).expect("it is a page").value;
        let mut pages = self.lister.list(hashes, deadline).await?;
        let owners: BTreeSet<_> = pages.iter().map(|page| value_of(page).owner()).collect();
        let keys = self.lister.list(&Vec::from_iter(owners), deadline).await?;
        let owned: BTreeSet<_> = keys.iter().filter_map(|key| Some(key.root_head?.value)).collect();
        pages.retain(|page| !owned.contains(&value_of(page)));
        if !pages.is_empty() {
            let delete =
                |entries: &mut Entries<'_, '_>| entries.distinct.iter_mut().for_each(Entry::delete);
            write_many(
                &self.writer,
                deadline,
                &self.lister.keys_of(&pages),
                Load::Presence,
                delete,
            )
            .await?;
            self.context.counters().collected_pages.add(pages.len() as u64);
        }
        Ok(())
    }
}
