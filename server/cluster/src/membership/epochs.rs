//! The thread that follows the views: it ends each epoch's store, and starts the next.

use std::cell::Cell;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use loco_core::{Error, NodeId};
use tokio::sync::mpsc::UnboundedSender;

use super::council::CONSENT;
use super::ledger::{Ledger, Standing, View};
use super::status::Report;
use super::{Membership, snapshots};
use locokv_store::{Condition, EpochConfig, FreezeGuard, Store, lease_clock};

const POLL: Duration = Duration::from_millis(1);
const RETRIES: u32 = 2;

/// What a thread that has a worker is told. It drops the [`Ack`] when it has done so.
pub enum EpochEvent {
    /// Take your worker from this store.
    Begin(Store),
    /// [Finish](locokv_store::Worker::finish) your commits, and keep your driver running.
    Finish,
    /// The store is closed. Drop your driver.
    End,
}

pub type Ack = mpsc::Sender<()>;
pub type EpochEventSender = UnboundedSender<(EpochEvent, Ack)>;

struct Running {
    ledger: Arc<Ledger>,
    store: Store,
    _halt: Option<FreezeGuard>,
}

pub(super) struct Epochs {
    membership: Arc<Membership>,
    crew: Vec<EpochEventSender>,
    /// How many epochs in a row have failed to start through this node's own fault.
    failures: Cell<u32>,
}

impl Epochs {
    pub fn new(membership: Arc<Membership>, crew: Vec<EpochEventSender>) -> Self {
        Self { membership, crew, failures: Cell::new(0) }
    }

    pub fn follow(self) {
        let (membership, mut running, mut last) =
            (&self.membership, None, Arc::<Ledger>::default());
        loop {
            let mut state = membership.state.lock();
            membership
                .news
                .wait_while(&mut state, |state| state.ledger.view.epoch <= last.view.epoch);
            drop(state);
            running.take().into_iter().for_each(|running| self.end(running));

            let mut state = membership.state.lock();
            let (ledger, group) = (state.ledger.clone(), state.group.clone());
            let (view, epoch, placements) =
                (&ledger.view, ledger.view.epoch, ledger.view.placements.clone());
            (state.own.closed_before, state.own.report) = (epoch, None);
            state.forming = state.own.admitted.map(|_| epoch);
            let charter = state.own.admitted.zip(group).map(|(admitted, group)| {
                let (membership, ledger) = (membership.clone(), ledger.clone());
                let has_outwaited_leases = Arc::new(move || {
                    membership.state.lock().has_outwaited(&ledger.view, lease_clock())
                });
                EpochConfig {
                    epoch,
                    admitted,
                    hash_seed: group.hash_seed,
                    placements,
                    lease: state.lease.clone(),
                    has_outwaited_leases,
                }
            });
            let has_served = state.has_served;
            membership.announce(&mut state);
            drop(state);
            if has_served || charter.is_some() {
                log_change(membership.config.cluster.node, &last.view, view);
            }
            running = charter.and_then(|charter| self.begin(&ledger, charter));
            last = ledger;
        }
    }

    fn begin(&self, ledger: &Arc<Ledger>, charter: EpochConfig) -> Option<Running> {
        let (membership, view) = (&self.membership, &ledger.view);
        let is_current = || membership.state.lock().ledger.view.epoch == view.epoch;
        while !membership.state.lock().have_leavers_closed(view) {
            is_current().then(|| std::thread::sleep(POLL))?;
        }
        let formed = membership
            .host
            .form(view.epoch.0, &view.members().collect::<Vec<_>>())
            .and_then(|manager| {
                Store::recover(
                    &membership.holdings,
                    manager,
                    membership.config.store.clone(),
                    charter,
                )
            });
        let mut state = membership.state.lock();
        state.forming = None;
        state.own.report =
            Some(Report { epoch: view.epoch, is_broken: formed.is_err(), ..Report::default() });
        state.running = formed.as_ref().ok().map(|store| (view.epoch, store.clone()));
        state.has_served |= formed.is_ok();
        let has_served = state.has_served;
        drop(state);
        // Consent that was not needed now must not stand for a later loss.
        membership
            .directory
            .iter()
            .filter(|_| formed.is_ok())
            .for_each(|directory| snapshots::remove(directory, CONSENT));
        let store = match formed {
            Ok(store) => store,
            Err(error) => {
                // The others must not wait for us.
                membership.host.give_up(view.epoch.0);
                match is_current() && is_our_own(&error) {
                    // Once this process has gone, the others can go on without it.
                    true if !has_served
                        || self.failures.replace(self.failures.get() + 1) >= RETRIES =>
                    {
                        membership.fail(error.into())
                    }
                    true => tracing::warn!(
                        epoch = view.epoch.0,
                        "cannot start epoch {}: {error}",
                        view.epoch
                    ),
                    false => tracing::info!(
                        epoch = view.epoch.0,
                        "epoch {} did not start: {error}",
                        view.epoch
                    ),
                }
                membership.announce(&mut membership.state.lock());
                return None;
            }
        };
        self.failures.set(0);
        if view.halt.is_some() {
            store.manager().expect_losses();
        }
        let halt = view.halt.map(|_| store.freeze());
        let _all_done = self.order(|| EpochEvent::Begin(store.clone())).recv();
        membership.announce(&mut membership.state.lock());
        Some(Running { ledger: ledger.clone(), store, _halt: halt })
    }

    fn end(&self, Running { ledger, store, _halt }: Running) {
        let deadline = Instant::now() + self.membership.config.store.timeout;
        let wait_until = |is_done: &mut dyn FnMut() -> bool| {
            while !is_done() && Instant::now() < deadline {
                self.expel_the_removed(&ledger.view, &store);
                std::thread::sleep(POLL);
            }
        };
        store.manager().expect_losses();
        let finished = self.order(|| EpochEvent::Finish);
        wait_until(&mut || finished.try_recv() == Err(mpsc::TryRecvError::Disconnected));
        wait_until(&mut store.announce_finished());
        self.membership.state.lock().running = None;
        store.close();
        let _all_done = self.order(|| EpochEvent::End).recv();
    }

    /// Stops waiting for those who will not answer, which is everyone if this node is removed itself.
    fn expel_the_removed(&self, old: &View, store: &Store) {
        let (me, ledger) = (store.manager().node(), self.membership.state.lock().ledger.clone());
        let is_removed = |node| {
            let (was, now) = (old.seats[&node], ledger.view.seats[&node]);
            now.incarnation != was.incarnation
                || (now.standing != was.standing && !matches!(now.standing, Standing::Left(_)))
        };
        let others = old.members().filter(|&node| node != me);
        others
            .filter(|&node| is_removed(node) || is_removed(me))
            .for_each(|node| store.manager().expel(node));
    }

    /// The receiver is disconnected once all have obeyed.
    fn order(&self, order: impl Fn() -> EpochEvent) -> mpsc::Receiver<()> {
        let (receipt, all_done) = mpsc::channel();
        // A thread that has ended has no driver left.
        self.crew.iter().for_each(|thread| drop(thread.send((order(), receipt.clone()))));
        all_done
    }
}

/// Whether the error is of this node's own making, and trying again would not help.
fn is_our_own(error: &Error) -> bool {
    use std::io::ErrorKind::{
        BrokenPipe, ConnectionAborted, ConnectionRefused, ConnectionReset, TimedOut, UnexpectedEof,
        WouldBlock,
    };
    let of_a_peer = [
        BrokenPipe,
        ConnectionAborted,
        ConnectionRefused,
        ConnectionReset,
        TimedOut,
        UnexpectedEof,
        WouldBlock,
        // A peer that has gone on refuses our queues.
        std::io::ErrorKind::PermissionDenied,
    ];
    match error {
        Error::System { cause, .. } => !of_a_peer.contains(&cause.kind()),
        Error::Config(_) => true,
        _ => false,
    }
}

fn log_change(me: NodeId, old: &View, new: &View) {
    for node in
        old.members().filter(|node| matches!(new.seats[node].standing, Standing::Removed(_)))
    {
        tracing::warn!(
            node = me.0,
            peer = node.0,
            "node {node} was removed from the cluster, since it did not answer"
        );
    }
    let since_old = |count: fn(&View) -> u64| count(new).saturating_sub(count(old));
    let (rolled_back, emptied) =
        (since_old(|view| view.rolled_back), since_old(|view| view.emptied));
    let reloaded = since_old(|view| view.reloaded);
    if rolled_back > 0 && !old.seats.is_empty() {
        tracing::warn!(
            node = me.0,
            reloaded = rolled_back,
            "{rolled_back} partitions were in no node's memory, and come back as they were last saved. Later writes to them, if any, are lost"
        );
    } else if reloaded > 0 && !old.seats.is_empty() {
        tracing::info!(
            node = me.0,
            reloaded,
            "{reloaded} partitions come back from a save that has all their writes"
        );
    }
    let waiting = new.placements.iter().filter(|each| each.condition == Condition::NoRoom).count();
    if waiting > 0 {
        tracing::error!(
            node = me.0,
            waiting,
            "{waiting} partitions stay in their snapshot, since no node has room for them. Nothing is lost. Restart the nodes with more `memory`, or delete other keys by name"
        );
    }
    if emptied > 0 && !old.seats.is_empty() {
        tracing::warn!(
            node = me.0,
            emptied,
            "{emptied} partitions were in no node's memory and no snapshot, and come back empty"
        );
    }
    let members: Vec<_> = new.members().map(|node| node.to_string()).collect();
    let filling = new.placements.iter().filter(|placement| placement.is_filling());
    let doing = match (new.halt, filling.count()) {
        (Some(_), _) => "; writes have stopped for a node to leave".into(),
        (None, 0) => String::new(),
        (None, count) => format!("; copying {count} partitions"),
    };
    tracing::info!(
        node = me.0,
        epoch = new.epoch.0,
        "epoch {}: the members are {}{doing}",
        new.epoch,
        members.join(", ")
    );
}
