//! A client's time of waiting. Its connection polls for the next [`Event`] while it watches the socket, so an item
//! is taken only for a client that is still there.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use locokv_resp::Arguments;
use locokv_store::{Entries, Error, Load, Look, Offer, Waiter, Wakeups, Want, Worker};
use tokio::time::{Sleep, sleep};

use super::wait::Wait;
use crate::dispatch::{Atomic, Outcome, Precondition, Request, Table, await_wakeups};
use crate::memory::Reservation;
use crate::refusal::Refusal;
use crate::session::{Connection, Session, Unblock, WaitingClient};

/// About what it takes to wait for one key, besides the copies of its name and of its command.
const SOURCE_BYTES: usize = 1 << 10;

/// With more earlier keys than this, a turn first looks at its own key alone. Looking at each of many keys would
/// otherwise take a quadratic number of locks.
const FEW_KEYS: usize = 3;

pub struct Blocked {
    table: &'static Table,
    wait: Wait,
    waiter: Rc<Waiter>,
    /// Until every node knows that the client waits.
    starting: Option<LocalBoxFuture<'static, ()>>,
    timer: Option<Pin<Box<Sleep>>>,
    connection: Arc<dyn Connection>,
    waiting: WaitingClient,
    _memory: Reservation,
}

/// What ends a wait, or may.
pub struct Event(Cause);

enum Cause {
    /// At the key with this place.
    Turn(usize),
    Timeout,
    Unblocked,
}

impl Blocked {
    /// For a blocking request that has found nothing. If it cannot wait, this writes the refusal.
    pub async fn new(
        table: &'static Table,
        arguments: Arguments<'_>,
        session: &Session,
        output: &mut Vec<u8>,
    ) -> Option<Self> {
        let blocked = Self::start(table, &Request::new(table, arguments), session).await;
        blocked.map_err(|refusal| session.refuse(refusal, output)).ok()
    }

    pub fn poll_event(&mut self, task: &mut Context<'_>) -> Poll<Event> {
        if self.starting.take_if(|starting| starting.poll_unpin(task).is_ready()).is_some() {
            self.waiting.count_as_blocked();
        }
        let next = self.connection.unblocker().poll(task, |task| {
            let is_late =
                self.timer.as_mut().is_some_and(|timer| timer.poll_unpin(task).is_ready());
            // A client that keeps losing the race for items must still time out.
            if is_late {
                Poll::Ready(Cause::Timeout)
            } else {
                self.waiter.turn().poll_unpin(task).map(Cause::Turn)
            }
        });
        next.map(|next| match next {
            Ok(cause) => Event(cause),
            Err(Unblock::AsTimeout) => Event(Cause::Timeout),
            Err(Unblock::WithError) => Event(Cause::Unblocked),
        })
    }

    /// Writes the reply, or gives the client back if it is to go on waiting.
    pub async fn handle(
        self: Box<Self>,
        Event(cause): Event,
        session: &Session,
        output: &mut Vec<u8>,
    ) -> Option<Box<Self>> {
        match cause {
            Cause::Turn(place) => return self.take_turn(place, session, output).await,
            Cause::Timeout => session.reply(output).null_array(),
            Cause::Unblocked => self.fail(
                Refusal::coded("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
                session,
                output,
            ),
        }
        None
    }

    async fn start(
        table: &'static Table,
        request: &Request<'_>,
        session: &Session,
    ) -> Result<Self, Refusal> {
        // Each key has a command with the options, which may be long.
        let mut key_bytes = (0, 0);
        request.for_each_key(session.database(), |_, key| {
            key_bytes = (key_bytes.0 + 1, key_bytes.1 + key.len())
        });
        let (count, names) = key_bytes;
        let options = request
            .arguments
            .wire_len()
            .saturating_sub(names + 6 * count)
            .min(session.settings().key_bytes);
        let _memory = session
            .reserve(count * (SOURCE_BYTES + options) + 5 * names + request.arguments.wire_len())?;
        let mut wait = Wait::of(request)?;
        let timer = (!wait.timeout.is_zero()).then(|| Box::pin(sleep(wait.timeout)));
        fix_ends(&mut wait, session).await?;
        let keys = wait.sources.iter().map(|(key, _)| &key[..]);
        let waiter =
            Rc::new(Waiter::new(session.listener(), session.database(), keys, wait.want.clone()));
        let starting = waiter.clone();
        Ok(Self {
            table,
            wait,
            waiter,
            starting: Some(Box::pin(async move { starting.start().await })),
            timer,
            connection: session.shared_connection(),
            waiting: session.begin_waiting(),
            _memory,
        })
    }

    async fn take_turn(
        self: Box<Self>,
        place: usize,
        session: &Session,
        output: &mut Vec<u8>,
    ) -> Option<Box<Self>> {
        if let Some(offer) = self.waiter.take_offer(place) {
            let start = output.len();
            let outcome = self.accept(offer, place, session, output).await;
            self.waiter.end_turn(place, Look::NothingLeft);
            if outcome != Ok(true) {
                output.truncate(start);
            }
            outcome.err().into_iter().for_each(|error| self.fail(error.into(), session, output));
            return (outcome == Ok(false)).then_some(self);
        }
        // A pop prefers the keys that it has named earlier, unless others have waited longer for those.
        let is_pop = matches!(self.wait.want, Want::ListElement | Want::SortedSetMember);
        let earlier = if is_pop { self.waiter.first_in_line_before(place) } else { Vec::new() };
        let start = output.len();
        let mut outcome = Ok((None, Look::MoreLeft));
        if earlier.len() > FEW_KEYS {
            outcome = self.look(&[place], false, session, output).await;
        }
        if let Ok((_, Look::MoreLeft)) = outcome {
            outcome = self.look(&[&earlier[..], &[place]].concat(), true, session, output).await;
        }
        let (wakeups, look) = match outcome {
            Ok((Some(wakeups), look)) => (wakeups, look),
            Ok((None, look)) => {
                let is_absent = look == Look::KeyAbsent;
                self.waiter.end_turn(place, if is_absent { look } else { Look::NothingLeft });
                return Some(self);
            }
            // The client has asked to wait. It keeps its turn, and so looks again.
            Err(Refusal::Store(Error::TimedOut)) => return Some(self),
            Err(refusal) => {
                output.truncate(start);
                self.fail(refusal, session, output);
                return None;
            }
        };
        let (served, request) = (self.waiter.end_turn(place, look), self.request_at(place));
        let moves_item = request.is("blmove") || request.is("brpoplpush");
        drop(self);
        // The item may have served another waiter in turn, and the first writer is to find that done too.
        if moves_item && !wakeups.is_empty() {
            tokio::task::spawn_local(await_wakeups(wakeups).map(|()| drop(served)));
        }
        None
    }

    /// Writes the reply that an offered item would make, and gives whether the client has got that item.
    async fn accept(
        &self,
        offer: Offer,
        place: usize,
        session: &Session,
        output: &mut Vec<u8>,
    ) -> Result<bool, Error> {
        let (request, sources) = (self.request_at(place), &self.wait.sources[..=place]);
        let is_plain_pop = request.is("blpop") || request.is("brpop");
        let Some(worker) =
            session.epoch().try_enter().filter(|_| is_plain_pop && !request.has_listeners(session))
        else {
            return Ok(false);
        };
        session.clear_lack_of_memory();
        let mut reply = session.reply(output);
        reply.array(2);
        reply.bulk(&sources[place].0);
        reply.bulk(offer.item());
        if session.lacks_memory() {
            session.clear_lack_of_memory();
            return Ok(false);
        }
        let keys: Vec<_> =
            sources.iter().map(|(key, _)| worker.key_in(session.database(), key)).collect();
        worker.accept_offer(offer, &keys).await
    }

    /// Serves the client from the first of some keys that has something, if it `may_take`. Gives the wake-ups of that
    /// write, and whether the last key is absent, or may have something left.
    async fn look(
        &self,
        places: &[usize],
        may_take: bool,
        session: &Session,
        output: &mut Vec<u8>,
    ) -> Result<(Option<Wakeups>, Look), Refusal> {
        let requests: Vec<_> = places.iter().map(|&place| self.request_at(place)).collect();
        let precondition = Precondition {
            is_met: &|entry| {
                Ok(may_take
                    && self.wait.finds_its_type(entry)?
                    && self.wait.check_group(entry, session).map(|()| true)?)
            },
            key_exists: Cell::new(true),
        };
        let atomic = Atomic::new(session, self.table, &requests, None);
        let wakeups = atomic.run_if(Some(&precondition), output).await?;
        Ok((wakeups, if precondition.key_exists.get() { Look::MoreLeft } else { Look::KeyAbsent }))
    }

    fn request_at(&self, place: usize) -> Request<'_> {
        Request::new(self.table, self.wait.sources[place].1.borrow())
    }

    fn fail(&self, refusal: Refusal, session: &Session, output: &mut Vec<u8>) {
        let command = self.table.named(&self.wait.sources[0].1.borrow()[0]).expect("it has run");
        session.counts().record_late_failure(command.index);
        session.refuse(refusal, output);
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        self.connection.unblocker().end();
    }
}

/// Replaces each `$` with its stream's last id.
async fn fix_ends(wait: &mut Wait, session: &Session) -> Outcome {
    let places: Vec<_> =
        (0..wait.sources.len()).filter(|&place| wait.starts_at_end(place)).collect();
    if places.is_empty() {
        return Ok(());
    }
    let names: Vec<_> = places.iter().map(|&place| wait.sources[place].0.clone()).collect();
    let reading = async |worker: &Worker| {
        let keys: Vec<_> =
            names.iter().map(|name| worker.key_in(session.database(), name)).collect();
        let mut outcome = Ok(());
        let fix = |entries: &mut Entries<'_, '_>| {
            let mut each = places.iter().zip(entries.iter());
            outcome = each.try_for_each(|(&place, entry)| wait.start_at_end(place, entry, session));
        };
        worker.read_with_pages(&keys, Load::Value, fix).await.map(|()| outcome)
    };
    session.epoch().run(reading).await?
}
