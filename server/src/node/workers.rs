//! Worker threads. Each runs its own connections and its own queues, and shares no task.

use std::net;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use locokv_cluster::{Ack, EpochEvent, EpochEventSender};
use locokv_commands::{Session, Setting, WorkerContext};
use tokio::net::TcpStream;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{LocalSet, spawn_local};

use super::epochs;
use super::handle::NodeHandle;
use crate::allocator::Releaser;
use crate::connection::{self, LogWaiters, Poller};
use crate::fatal::Fatal;
use crate::runtime::runtime;
use crate::sockets::keep_alive;
use crate::state::{Client, Registration, Shared};

pub(super) struct Workers {
    shared: Arc<Shared>,
    /// `limits.connections` bounds these.
    stream_senders: Vec<UnboundedSender<(net::TcpStream, Registration)>>,
    /// Closes once no worker serves a client any more.
    serving: UnboundedReceiver<()>,
    assigned: usize,
}

impl Workers {
    /// Also gives each thread's channel for the membership's events.
    pub fn start(shared: &Arc<Shared>) -> Result<(Self, Vec<EpochEventSender>), Fatal> {
        let (mut stream_senders, mut epoch_senders, (is_serving, serving)) =
            (Vec::new(), Vec::new(), unbounded_channel());
        for index in 0..shared.config.store.workers {
            let ((stream_sender, streams), (epoch_sender, events)) =
                (unbounded_channel(), unbounded_channel());
            let (shared, is_serving) = (shared.clone(), is_serving.clone());
            let body = move || {
                if let Err(cause) = run(shared.clone(), index, streams, events, is_serving) {
                    shared.membership.fail(format!("cannot start worker {index}: {cause}").into());
                }
            };
            std::thread::Builder::new().name(format!("worker{index}")).spawn(body)?;
            stream_senders.push(stream_sender);
            epoch_senders.push(epoch_sender);
        }
        Ok((Self { shared: shared.clone(), stream_senders, serving, assigned: 0 }, epoch_senders))
    }

    pub fn assign(&mut self, stream: TcpStream, registration: Registration) {
        self.assigned += 1;
        let kept =
            keep_alive(&stream, self.shared.commands.live.seconds(Setting::KeepaliveSeconds));
        match kept.and(stream.set_nodelay(true)).and_then(|()| stream.into_std()) {
            // A worker that has failed is ending the process.
            Ok(stream) => drop(
                self.stream_senders[self.assigned % self.stream_senders.len()]
                    .send((stream, registration)),
            ),
            Err(error) => tracing::debug!("a client left at once: {error}"),
        }
    }

    /// Lets the commands that have begun finish, waits for that, and closes all connections.
    pub async fn stop(mut self) {
        self.shared.stopping.store(true, Relaxed);
        self.stream_senders.clear();
        self.serving.recv().await;
    }
}

/// The thread outlives its clients, since it must still take and release each lock that it has
/// queued for.
fn run(
    shared: Arc<Shared>,
    index: usize,
    streams: UnboundedReceiver<(net::TcpStream, Registration)>,
    events: UnboundedReceiver<(EpochEvent, Ack)>,
    is_serving: UnboundedSender<()>,
) -> Result<(), Fatal> {
    let node = Box::new(NodeHandle(shared.clone()));
    let context = Rc::new(WorkerContext::new(
        shared.commands.clone(),
        node,
        shared.membership.node_state(),
        index,
    ));
    let releaser = Rc::new(Releaser::default());
    LocalSet::new().block_on(&runtime()?, async {
        spawn_local({
            let releaser = releaser.clone();
            async move { releaser.run().await }
        });
        spawn_local({
            let context = context.clone();
            async move { context.watch_for_outages().await }
        });
        let serving = serve_clients(shared, context.clone(), releaser.clone(), streams);
        spawn_local(async {
            serving.await;
            drop(is_serving);
        });
        epochs::follow(context, releaser, index, events).await
    })
}

async fn serve_clients(
    shared: Arc<Shared>,
    context: Rc<WorkerContext>,
    releaser: Rc<Releaser>,
    mut streams: UnboundedReceiver<(net::TcpStream, Registration)>,
) {
    let (mut connections, poller) = (tokio::task::JoinSet::new(), Rc::new(Poller::default()));
    spawn_local({
        let poller = poller.clone();
        async move { poller.run().await }
    });
    let log_waiters = Rc::new(LogWaiters::new(
        shared.membership.node_state().wal.clone(),
        shared.config.store.timeout,
    ));
    spawn_local({
        let log_waiters = log_waiters.clone();
        async move { log_waiters.run().await }
    });
    loop {
        tokio::select! {
            next = streams.recv() => match next.map(|(stream, registration)| (TcpStream::from_std(stream), registration)) {
                Some((Ok(stream), registration)) => {
                    let session = Session::new(context.clone(), Arc::<Client>::clone(&registration));
                    connections.spawn_local(connection::serve(stream, session, registration, shared.clone(), poller.clone(), releaser.clone(), log_waiters.clone()));
                }
                Some((Err(error), _)) => tracing::warn!("cannot serve a client: {error}"),
                None => break,
            },
            Some(_) = connections.join_next() => releaser.note_work(),
        }
    }
    let finished = async {
        while poller.is_busy() {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    // A client that does not read its replies is left behind.
    let grace = shared.config.store.timeout + Duration::from_millis(200);
    let _ = tokio::time::timeout(grace, finished).await;
    connections.shutdown().await;
}
