//! Worker threads. Each runs its own connections and its own queues, and shares no task.

use std::cell::{Cell, OnceCell};
use std::net;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{LocalSet, spawn_local};

use super::Session;
use super::clients::Admission;
use super::listener::keep_alive;
use super::memory::Budget;
use super::service::Service;
use super::{Shared, connection, runtime};
use crate::commands::{Engine, Refusal};
use crate::fatal::Fatal;
use crate::metrics::WorkerCounts;
use locokv_cluster::{Ack, EpochEvent, EpochEventSender};

/// What a command can reach on its worker.
pub(crate) struct Context {
    pub service: Rc<Service>,
    pub shared: Arc<Shared>,
    pub(super) budget: Rc<Budget>,
    index: usize,
    engine: OnceCell<Engine>,
    /// Connections that are running commands or have replies to send.
    pub(super) busy: Cell<usize>,
}

pub(super) struct Workers {
    shared: Arc<Shared>,
    /// `limits.connections` bounds these.
    inboxes: Vec<UnboundedSender<(net::TcpStream, Admission)>>,
    /// Closes once no worker serves a client any more.
    serving: UnboundedReceiver<()>,
    assigned: usize,
}

impl Context {
    /// The Lua interpreter, which starts at its first use.
    pub fn engine(&self) -> Result<&Engine, Refusal> {
        if let Some(engine) = self.engine.get() {
            return Ok(engine);
        }
        let engine = Engine::new(self.shared.clone())
            .map_err(|cause| Refusal::other(format_args!("cannot start Lua: {cause}")))?;
        Ok(self.engine.get_or_init(|| engine))
    }

    #[inline]
    pub fn counts(&self) -> &WorkerCounts {
        self.shared.commands.of_worker(self.index)
    }
}

impl Workers {
    /// Also gives the means to hand each thread its workers.
    pub fn start(shared: &Arc<Shared>) -> Result<(Self, Vec<EpochEventSender>), Fatal> {
        let (mut inboxes, mut crew, (is_serving, serving)) =
            (Vec::new(), Vec::new(), unbounded_channel());
        for index in 0..shared.config.store.workers {
            let ((inbox, streams), (thread, orders)) = (unbounded_channel(), unbounded_channel());
            let (shared, is_serving) = (shared.clone(), is_serving.clone());
            let body = move || {
                if let Err(cause) = run(shared.clone(), index, streams, orders, is_serving) {
                    shared.membership.fail(format!("cannot start worker {index}: {cause}").into());
                }
            };
            std::thread::Builder::new().name(format!("worker{index}")).spawn(body)?;
            inboxes.push(inbox);
            crew.push(thread);
        }
        Ok((Self { shared: shared.clone(), inboxes, serving, assigned: 0 }, crew))
    }

    pub fn assign(&mut self, stream: TcpStream, admission: Admission) {
        self.assigned += 1;
        let kept = keep_alive(&stream, self.shared.config.limits.keepalive);
        match kept.and(stream.set_nodelay(true)).and_then(|()| stream.into_std()) {
            // A worker that has failed is ending the process.
            Ok(stream) => {
                drop(self.inboxes[self.assigned % self.inboxes.len()].send((stream, admission)))
            }
            Err(error) => tracing::debug!("a client left at once: {error}"),
        }
    }

    /// Lets the commands that have begun finish, waits for that, and closes all connections.
    pub async fn stop(mut self) {
        self.shared.stopping.store(true, Relaxed);
        self.inboxes.clear();
        self.serving.recv().await;
    }
}

/// The thread outlives its clients, since a ticket that it has taken must be seen through.
fn run(
    shared: Arc<Shared>,
    index: usize,
    streams: UnboundedReceiver<(net::TcpStream, Admission)>,
    orders: UnboundedReceiver<(EpochEvent, Ack)>,
    is_serving: UnboundedSender<()>,
) -> Result<(), Fatal> {
    let service = Rc::new(Service::new(shared.config.store.timeout));
    let context = Rc::new(Context {
        service: service.clone(),
        budget: Budget::new(shared.client_memory.clone()),
        shared,
        index,
        engine: OnceCell::new(),
        busy: Cell::new(0),
    });
    LocalSet::new().block_on(&runtime()?, async {
        spawn_local(async {
            serve_clients(context, streams).await;
            drop(is_serving);
        });
        service.follow(index, orders).await
    })
}

async fn serve_clients(
    context: Rc<Context>,
    mut streams: UnboundedReceiver<(net::TcpStream, Admission)>,
) {
    let mut connections = tokio::task::JoinSet::new();
    loop {
        tokio::select! {
            next = streams.recv() => match next.map(|(stream, admission)| (TcpStream::from_std(stream), admission)) {
                Some((Ok(stream), admission)) => {
                    connections.spawn_local(connection::serve(stream, Session::new(context.clone(), admission)));
                }
                Some((Err(error), _)) => tracing::warn!("cannot serve a client: {error}"),
                None => break,
            },
            Some(_) = connections.join_next() => {}
        }
    }
    let finished = async {
        while context.busy.get() > 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    // A client that does not read its replies is left behind.
    let patience = context.shared.config.store.timeout + Duration::from_millis(200);
    let _ = tokio::time::timeout(patience, finished).await;
    connections.shutdown().await;
}
