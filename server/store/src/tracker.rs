//! The tracker: a thread on each node that applies what the other nodes' writers announce, behind what they have put in its
//! index logs.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use loco_core::{Participant, Thread, Unreachable};
use parking_lot::Mutex;

use crate::layout::{Message, RingKind};
use crate::node::{GATE_POLL, Node, Setting};
use crate::prefetch::Prefetcher;
use crate::recovery;

/// The most messages of one ring that are applied before the other rings have their turn.
const BATCH: usize = 1024;

/// The handle on the thread, which ends when this is dropped.
#[derive(Default)]
pub(crate) struct Tracker {
    /// Says that the workers have finished. It carries a sender to drop once all nodes have said so.
    finish: Mutex<Option<oneshot::Sender<oneshot::Sender<()>>>>,
    running: Mutex<Option<(oneshot::Sender<()>, JoinHandle<()>)>>,
}

/// Starts the thread and waits until every node's has started.
pub(crate) fn start(node: Arc<Node>) -> Result<Tracker, loco_core::Error> {
    let ((stop, stopped), (finish, finishing)) = (oneshot::channel(), oneshot::channel());
    let (report, started) = mpsc::channel();
    let run = move || {
        let mut driver = node.manager.driver(node.tracker().thread)?;
        let thread = driver.thread().clone();
        driver.block_on(prepare(&node, &thread)).inspect_err(|_| node.manager.close())?;
        Ok((driver, node))
    };
    let body = move || {
        let mut running = None;
        report.send(run().map(|parts| running = Some(parts))).expect("the caller waits");
        let Some((mut driver, node)) = running else { return };
        let thread = driver.thread().clone();
        if let Either::Left((Ok(over), stopped)) = driver.block_on(select(finishing, stopped)) {
            let over: oneshot::Sender<()> = over;
            driver.thread().spawn(async move {
                await_others(&node, &thread).await;
                drop(over);
            });
            let _ = driver.block_on(stopped);
        }
    };
    let thread = std::thread::Builder::new().name("tracker".into()).spawn(body);
    let running = Mutex::new(Some((stop, thread.expect("a thread can be started"))));
    let tracker = Tracker { finish: Mutex::new(Some(finish)), running };
    started.recv().expect("the tracker reports").map(|()| tracker)
}

impl Tracker {
    pub fn announce_finished(&self) -> impl FnMut() -> bool + use<> {
        let (over, mut is_over) = oneshot::channel();
        drop(self.finish.lock().take().map(|finish| finish.send(over)));
        move || is_over.try_recv().is_err()
    }

    pub fn stop(&self) {
        if let Some((stop, thread)) = self.running.lock().take() {
            drop(stop);
            thread.join().expect("the tracker does not panic");
        }
    }
}

impl Drop for Tracker {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Recovers, or with fixed members just waits for the other nodes, and then starts tracking.
pub(crate) async fn prepare(node: &Arc<Node>, thread: &Thread) -> Result<(), Unreachable> {
    match &node.epoch_config {
        Some(config) => recovery::recover(node, config, thread).await?,
        None => node.objects.started.wait(thread).await?,
    }
    track(node, thread);
    Ok(())
}

async fn await_others(node: &Node, thread: &Thread) {
    node.objects.finished.publish(thread, 1);
    for row in node.objects.finished.rows() {
        // A lost node needs nothing more of us.
        let _ = row.reached(thread, 1).await;
    }
}

/// Has `thread` follow every other node's workers.
pub(crate) fn track(node: &Arc<Node>, thread: &Thread) {
    for &writer in node.objects.announcements.keys().filter(|writer| writer.node != thread.node()) {
        RingKind::BOTH
            .into_iter()
            .for_each(|kind| thread.spawn(follow(node.clone(), thread.clone(), writer, kind)));
    }
}

async fn follow(node: Arc<Node>, thread: Thread, writer: Participant, kind: RingKind) {
    let mut announcements = node.objects.announcements[&writer][kind as usize].reader(&thread);
    let grants = (kind == RingKind::Slots)
        .then(|| node.objects.grants[&(thread.node(), writer)].writer(&thread));
    let mut batch = Vec::new();
    while announcements.readable().await.is_ok() {
        // All are decoded first, so that their cache misses in the index overlap.
        let mut prefetcher = Prefetcher::new();
        batch.extend(
            std::iter::from_fn(|| announcements.receive().map(Message::decode))
                .take(BATCH)
                .inspect(|message| node.prefetch(message, &mut prefetcher)),
        );
        drop(prefetcher);
        // The entries that came before these messages have landed, in whichever log.
        node.index_logs.catch_up(&thread);
        for message in batch.drain(..) {
            node.apply(&message);
            match message {
                Message::Allocate { owner, sizes, .. }
                    if owner == thread.node() && !sizes.is_empty() =>
                {
                    let grant = node.arenas.grant(&node.manager, &sizes).encode();
                    grants.as_ref().expect("requests come on this ring").send(&grant).await;
                }
                Message::Copy(hash, _) => node.index_logs.note_copy(writer.node, hash),
                Message::Pause { round } => {
                    thread.spawn(report_when_empty(node.clone(), thread.clone(), round))
                }
                _ => {}
            }
        }
        announcements.acknowledge();
        thread.yield_now().await;
    }
}

/// This is a task of its own because the writers inside need the tracker in order to finish.
async fn report_when_empty(node: Arc<Node>, thread: Thread, round: u64) {
    // A put to a lost node may be stranded on its way, so such a node never counts as drained.
    while node.gate.is(Setting::Paused) && thread.reach_all().is_ok() {
        if node.gate.is_empty() {
            let row = node.objects.emptied.mine(&thread);
            row.store(&thread, round.max(row.load(&thread)));
            row.broadcast(&thread);
            return;
        }
        thread.sleep(GATE_POLL).await;
    }
}
