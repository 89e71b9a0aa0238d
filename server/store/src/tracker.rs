//! The tracker: a thread on each node that applies what the other nodes' writers announce.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use futures_channel::oneshot;
use futures_util::future::{Either, select};
use loco_core::{Participant, Thread, Unreachable};
use parking_lot::Mutex;

use super::gate::Setting;
use super::message::{Line, Message};
use super::node::Node;
use super::recovery;

/// How often those who wait on a gate or a stalled node look again. Both are rare.
pub(super) const GATE_POLL: Duration = Duration::from_micros(200);

/// The most messages of one ring that are applied before the other rings have their turn.
const BATCH: usize = 1024;

/// The handle on the thread, which ends when this is dropped.
#[derive(Default)]
pub(super) struct Tracker {
    /// Asks for a meeting, and takes the means to answer when it is over.
    meet: Mutex<Option<oneshot::Sender<oneshot::Sender<()>>>>,
    running: Mutex<Option<(oneshot::Sender<()>, JoinHandle<()>)>>,
}

/// Starts the thread and waits until every node's has started.
pub(super) fn start(node: Arc<Node>) -> Result<Tracker, loco_core::Error> {
    let ((stop, stopped), (meet, meeting)) = (oneshot::channel(), oneshot::channel());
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
        if let Either::Left((Ok(over), stopped)) = driver.block_on(select(meeting, stopped)) {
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
    let tracker = Tracker { meet: Mutex::new(Some(meet)), running };
    started.recv().expect("the tracker reports").map(|()| tracker)
}

impl Tracker {
    pub fn meet(&self) -> impl FnMut() -> bool + use<> {
        let (over, mut is_over) = oneshot::channel();
        drop(self.meet.lock().take().map(|meet| meet.send(over)));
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

/// Recovers, or just meets the other nodes, and then starts tracking.
pub(super) async fn prepare(node: &Arc<Node>, thread: &Thread) -> Result<(), Unreachable> {
    match &node.charter {
        Some(charter) => recovery::recover(node, charter, thread).await?,
        None => node.started.wait(thread).await?,
    }
    track(node, thread);
    Ok(())
}

async fn await_others(node: &Node, thread: &Thread) {
    node.finished.publish(thread, 1);
    for row in node.finished.rows() {
        // A lost node needs nothing more of us.
        let _ = row.reached(thread, 1).await;
    }
}

/// Has `thread` follow every other node's workers.
pub(super) fn track(node: &Arc<Node>, thread: &Thread) {
    for &writer in node.announcements.keys().filter(|writer| writer.node != thread.node()) {
        Line::BOTH
            .into_iter()
            .for_each(|line| thread.spawn(follow(node.clone(), thread.clone(), writer, line)));
    }
}

async fn follow(node: Arc<Node>, thread: Thread, writer: Participant, line: Line) {
    let mut announcements = node.announcements[&writer][line as usize].reader(&thread);
    let grants =
        (line == Line::Slots).then(|| node.grants[&(thread.node(), writer)].writer(&thread));
    let mut batch = Vec::new();
    while announcements.readable().await.is_ok() {
        // All are decoded first, so that their cache misses in the index overlap.
        batch.extend(
            std::iter::from_fn(|| announcements.receive().map(Message::decode))
                .take(BATCH)
                .inspect(|message| node.prefetch(message)),
        );
        for message in batch.drain(..) {
            node.apply(&message);
            match message {
                Message::Supply { owner, sizes, .. }
                    if owner == thread.node() && !sizes.is_empty() =>
                {
                    let grant = node.grant(&sizes).encode();
                    grants.as_ref().expect("requests come on this line").send(&grant).await;
                }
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
    // A put to a lost node may be stranded on its way, so such a node never counts as still.
    while node.gate.is(Setting::Paused) && thread.reach_all().is_ok() {
        if node.gate.is_empty() {
            let row = node.emptied.mine(&thread);
            row.store(&thread, round.max(row.load(&thread)));
            row.broadcast(&thread);
            return;
        }
        thread.sleep(GATE_POLL).await;
    }
}
