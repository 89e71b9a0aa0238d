//! Short cuts for the common cases of a pipeline.
//!
//! These are the protocols of `read` and `write` for a key with one slot that nobody else is
//! writing. They spare each key a future, a deadline and a place in a lock's queue, and leave
//! whatever is unusual to the long way.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use futures_util::FutureExt;
use loco_core::Buffer;

use super::gate::Setting;
use super::read::{Fetch, Verdict};
use super::record::encode_commit;
use super::slot::Location;
use super::step::Step;
use super::{Entry, Error, Key, Load, Worker};

impl Worker {
    /// The entry of a key that has been prefetched, or `None` if the read has to take the long way.
    /// The caller must [confirm](Worker::confirm_reads) it before anyone learns of it.
    #[inline]
    pub fn read_at_once(&self, key: &Key<'_>, load: Load) -> Option<Entry<'static>> {
        if key.primary() != self.thread().node()
            && !self.thread().is_at_hand(key.primary())
            && key.size_hint() > 0
        {
            return None;
        }
        let Some(Fetch { location, copy }) = self.start_read(key, load)? else {
            return Some(Entry::new(None));
        };
        self.live(key, location, load, copy.now_or_never()?.ok()?)
    }

    /// Reads prefetched keys side by side, each by itself. Those that it does not show to `inspect`
    /// have to take the long way, or after a timeout have timed out.
    pub async fn read_each<'value>(
        &self,
        keys: &[(&Key<'_>, Load)],
        mut inspect: impl FnMut(usize, &mut Entry<'value>),
    ) -> Result<(), Error> {
        let (mut fetches, mut misses) = (Vec::with_capacity(keys.len()), Vec::new());
        for (index, &(key, load)) in keys.iter().enumerate() {
            match self.start_read(key, load) {
                Some(Some(fetch)) => fetches.push((index, fetch)),
                Some(None) => misses.push(index),
                None => {}
            }
        }
        let collecting = pin!(poll_fn(|context| {
            // Gets complete between polls, so this covers all that the poll will find.
            self.confirm_reads()?;
            misses.drain(..).for_each(|index| inspect(index, &mut Entry::new(None)));
            fetches.retain_mut(|(index, fetch)| {
                let Poll::Ready(copy) = fetch.copy.poll_unpin(context) else { return true };
                let (key, load) = keys[*index];
                if let Some(mut entry) =
                    copy.ok().and_then(|copy| self.live(key, fetch.location, load, copy))
                {
                    inspect(*index, &mut entry);
                }
                false
            });
            if fetches.is_empty() { Poll::Ready(Ok(())) } else { Poll::Pending }
        }));
        self.limit(collecting, || Err(Error::TimedOut)).await
    }

    /// As [`Worker::write`], for a key that has been prefetched. `None` if the write has to take the
    /// long way. Nothing has changed then, though `decide` may have run.
    #[inline]
    pub fn write_at_once<'value>(
        &self,
        key: &Key<'_>,
        load: Load,
        decide: impl FnOnce(&mut Entry<'value>),
    ) -> Option<Result<(), Error>> {
        let (gate, thread) = (&self.node().gate, self.thread());
        if !key.route.nodes().iter().all(|&node| thread.is_at_hand(node))
            || key.lookup.locations.is_empty()
            || key.check().and_then(|()| self.may_commit()).is_err()
            || !gate.try_enter(thread.id().thread)
        {
            return None;
        }
        let outcome = self.0.locker.with_lock_at_once(key.lock(), |sequence| {
            self.counters().locks.add(1);
            let location = self.sole_slot(key)??;
            let copy = self.fetch(key, location, load).copy.now_or_never()?.ok()?;
            let mut entry = self.live(key, location, load, copy)?;
            self.confirm_reads().ok()?;
            decide(&mut entry);
            let Some(step) = self.plan(key, &entry, sequence).ok()? else { return Some(()) };
            self.overwrite_at_once(step)
        });
        gate.leave(thread.id().thread);
        outcome?.map_err(|_| Error::InDoubt).transpose()
    }

    /// `None` if the step is no plain overwrite, or its record would have to wait.
    #[inline]
    fn overwrite_at_once(&self, mut step: Step) -> Option<()> {
        let (route, log, thread) = (step.route, self.log(), self.thread());
        if !step.is_overwrite() {
            return None;
        }
        if route.backups().is_empty() {
            step.overwrite_primary(self);
            return Some(());
        }
        let record = encode_commit([step.redo()]);
        if !log.fits(&record) || !log.has_room(route.nodes(), record.len()) {
            return None;
        }
        // This CPU's stores land in order, so none of these needs a fence.
        let logged = log.write(thread, route.nodes(), &record);
        self.counters().redo_records.add(1);
        step.overwrite_backups(self);
        if route.nodes().iter().all(|&node| thread.reach(node).is_ok()) {
            step.overwrite_primary(self);
        } else {
            // The lock's release then fails too, which leaves the key to recovery.
            self.node().manager.expel(route.primary());
        }
        if thread.reach(route.primary()).is_ok() {
            log.finish(logged);
        }
        Some(())
    }

    /// The get of the key's slot, or no get if the key is absent. `None` for the long way.
    #[inline]
    fn start_read(&self, key: &Key<'_>, load: Load) -> Option<Option<Fetch>> {
        if self.node().gate.is(Setting::Closed) || key.check().is_err() {
            return None;
        }
        self.sole_slot(key)?;
        self.fetch_first(key, &key.lookup, load).ok()
    }

    /// The one slot or none that the key's look-up names. `None` if it names more, or is out of date.
    #[inline]
    fn sole_slot(&self, key: &Key<'_>) -> Option<Option<Location>> {
        let locations = &key.lookup.locations;
        (locations.len() < 2 && self.node().holdings.index.is_current(key.hash, &key.lookup))
            .then(|| locations.first().copied())
    }

    #[inline]
    fn live<'value>(
        &self,
        key: &Key<'_>,
        location: Location,
        load: Load,
        copy: Buffer,
    ) -> Option<Entry<'value>> {
        if let Verdict::Live(found) = self.judge(key, location, load, copy)
            && !self.has_expired(&found)
        {
            Some(Entry::new(Some(found)))
        } else {
            None
        }
    }
}
