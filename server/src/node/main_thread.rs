//! The main thread: it starts the node, accepts clients, and stops the node.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use locokv_cluster::{Membership, Traffic, Unready};
use locokv_commands::Shutdown;
use locokv_store::Error;
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};

use super::workers::Workers;
use crate::config::Config;
use crate::fatal::Fatal;
use crate::metrics;
use crate::runtime::{Signals, runtime};
use crate::sockets::{Rejections, accept, listen};
use crate::state::{Clients, Shared};

/// How long a client that comes early may wait for the cluster to form before it is rejected.
const EARLY_WAIT: Duration = Duration::from_secs(2);
/// A cluster that forms faster than this logs no waiting.
const QUIET_START: Duration = Duration::from_millis(500);
const START_POLL: Duration = Duration::from_millis(5);

/// Runs the node until a signal stops it. `on_ready` is called once it serves.
pub(crate) fn run(config: Config, on_ready: impl FnOnce()) -> Result<(), Fatal> {
    let clients = Clients::new(&config);
    runtime()?.block_on(async {
        let mut signals = Signals::new()?;
        // As Redis does, it outlives its terminal.
        let _ignored = signal(SignalKind::hangup())?;
        let (membership, mut failures) = Membership::open(&config.membership())?;
        let listener = listen(&config.resp, "clients", "resp").await?;
        let shared = Arc::new(Shared::new(
            config,
            listener.local_addr()?.port(),
            membership.clone(),
            clients,
        ));
        let scripts = shared.commands.scripts.clone();
        membership.on_notice(move |notice| scripts.apply_notice(notice));
        let own = shared.clone();
        membership.set_traffic_gauge(move || Traffic {
            clients: own.clients.count() as u64,
            ops_per_second: own.commands.counts.rate(),
        });
        if let Some(address) = &shared.config.metrics {
            tokio::spawn(metrics::serve(
                listen(address, "metrics", "metrics").await?,
                shared.clone(),
            ));
        }
        let (mut workers, epoch_senders) = Workers::start(&shared)?;
        membership.start(epoch_senders)?;
        let serving = async {
            let mut requests = shared.stop.subscribe();
            let manner = tokio::select! {
                () = serve(listener, &shared, &mut workers, on_ready) => None,
                () = signals.received() => None,
                _ = requests.changed() => *shared.stop.borrow(),
            };
            workers.stop().await;
            match manner.unwrap_or(Shutdown::Graceful) {
                Shutdown::Graceful => membership.leave(signals.received()).await,
                Shutdown::Fast => membership.leave(async {}).await,
                Shutdown::Immediate => Ok(()),
            }
        };
        tokio::select! {
            outcome = serving => outcome?,
            Some(failure) = failures.recv() => return Err(failure),
        }
        tracing::info!(
            node = shared.config.cluster.node.0,
            "node {} has stopped",
            shared.config.cluster.node
        );
        Ok(())
    })
}

async fn serve(
    listener: TcpListener,
    shared: &Shared,
    workers: &mut Workers,
    on_ready: impl FnOnce(),
) {
    let mut rejections = Rejections::default();
    let mut early = await_start(&listener, shared, workers, &mut rejections).await.into_iter();
    let node = shared.config.cluster.node;
    tracing::info!(node = node.0, "node {node} is serving on {}", shared.config.resp);
    shared.commands.has_started.store(true, Relaxed);
    on_ready();
    loop {
        let stream = match early.next() {
            Some(stream) => stream,
            None => accept(&listener).await,
        };
        admit(stream, shared, workers, &mut rejections);
    }
}

fn admit(stream: TcpStream, shared: &Shared, workers: &mut Workers, rejections: &mut Rejections) {
    match shared.clients.admit(&stream) {
        Some(registration) => workers.assign(stream, registration),
        None => {
            rejections.reject(stream, "ERR max number of clients reached".into(), &shared.config)
        }
    }
}

/// Waits until this node first serves, and gives the clients who came a moment too early.
async fn await_start(
    listener: &TcpListener,
    shared: &Shared,
    workers: &mut Workers,
    rejections: &mut Rejections,
) -> Vec<TcpStream> {
    let (mut early, mut logged, mut loading_since) = (Vec::new(), None, None);
    loop {
        let reason = match shared.readiness() {
            Ok(()) | Err(Unready::Impaired(Error::Down(_) | Error::NotLoaded)) => break,
            Err(Unready::Impaired(_)) => Unready::Starting("starting".into()),
            Err(reason) => reason,
        };
        // A long load takes clients, so that they can ask how far it is. Their other commands get LOADING.
        let is_loading = reason == Unready::Loading;
        loading_since = is_loading.then(|| loading_since.unwrap_or_else(Instant::now));
        let has_waited =
            |since: Instant| since.min(loading_since.unwrap_or(since)).elapsed() >= EARLY_WAIT;
        for (stream, _) in early.extract_if(.., |&mut (_, since)| has_waited(since)) {
            match is_loading {
                true => admit(stream, shared, workers, rejections),
                false => rejections.reject(
                    stream,
                    format!("CLUSTERDOWN this node is {reason}"),
                    &shared.config,
                ),
            }
        }
        let is_early = shared.started.elapsed() < QUIET_START;
        if !is_early && logged.as_ref() != Some(&reason) {
            let node = shared.config.cluster.node;
            tracing::info!(node = node.0, "node {node} is {}", logged.insert(reason));
        }
        tokio::select! {
            stream = accept(listener), if early.len() < shared.clients.most => early.push((stream, Instant::now())),
            () = tokio::time::sleep(if is_early { START_POLL } else { 4 * START_POLL }) => {}
        }
    }
    early.into_iter().map(|(stream, _)| stream).collect()
}
