//! A running node. The main thread listens and hands each connection to a worker thread, which
//! serves it from then on.

mod connection;
mod pipeline;
mod service;
mod shared;
mod wave;
mod worker;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;

use crate::cli::Fatal;
use crate::commands::Refusal;
use crate::config::Config;
use crate::membership::{Membership, Unready};
use crate::metrics;
use crate::resp::Reply;
use crate::store::Error;
pub(crate) use shared::Shared;
pub(crate) use worker::Context;
use worker::Workers;

const BACKLOG: u32 = 4096;
/// How long a client that comes early may wait for the cluster to form before it is turned away.
const EARLY_PATIENCE: Duration = Duration::from_secs(2);
/// A cluster that forms faster than this logs no waiting.
const QUIET_START: Duration = Duration::from_millis(500);
const START_POLL: Duration = Duration::from_millis(5);

/// SIGINT and SIGTERM.
pub(crate) struct Signals([Signal; 2]);

/// Runs the node until a signal stops it. `on_ready` is called once it serves.
pub(crate) fn run(config: Config, on_ready: impl FnOnce()) -> Result<(), Fatal> {
    raise_file_limit();
    runtime()?.block_on(async {
        let mut signals = Signals::new()?;
        let (membership, mut failures) = Membership::open(&config)?;
        let listener = listen(&config.resp, "clients", "resp").await?;
        let shared =
            Arc::new(Shared::new(config, listener.local_addr()?.port(), membership.clone()));
        if let Some(address) = &shared.config.metrics {
            tokio::spawn(metrics::serve(
                listen(address, "metrics", "metrics").await?,
                shared.clone(),
            ));
        }
        let (mut workers, crew) = Workers::start(&shared)?;
        membership.start(crew)?;
        let life = async {
            tokio::select! {
                () = serve(listener, &shared, &mut workers, on_ready) => {}
                () = signals.received() => {}
            }
            workers.stop().await;
            membership.leave(signals.received()).await
        };
        tokio::select! {
            outcome = life => outcome?,
            Some(failure) = failures.recv() => return Err(failure),
        }
        tracing::info!("node {} has stopped", shared.config.cluster.node);
        Ok(())
    })
}

async fn serve(
    listener: TcpListener,
    shared: &Shared,
    workers: &mut Workers,
    on_ready: impl FnOnce(),
) {
    let early = await_start(&listener, shared).await;
    tracing::info!("node {} is serving on {}", shared.config.cluster.node, shared.config.resp);
    on_ready();
    early.into_iter().for_each(|stream| workers.assign(stream));
    loop {
        workers.assign(accept(&listener).await);
    }
}

pub(crate) fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// The next connection. Running out of files is waited out, since connections close in time.
pub(crate) async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

async fn listen(address: &str, whom: &str, key: &str) -> Result<TcpListener, Fatal> {
    let bind = async {
        // Of a name's addresses IPv4 comes first, since that is where Redis clients look by default.
        let first = lookup_host(address)
            .await?
            .min_by_key(|address| address.is_ipv6())
            .ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = if first.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(first)?;
        socket.listen(BACKLOG)
    };
    let explain = |cause| {
        format!(
            "cannot listen for {whom} on {address}: {cause}. Stop what uses it, or change `{key}` under [node]"
        )
    };
    bind.await.map_err(|cause: io::Error| explain(cause).into())
}

/// Waits until this node first serves, and gives the clients who came a moment too early.
async fn await_start(listener: &TcpListener, shared: &Shared) -> Vec<TcpStream> {
    let (mut early, mut refusals, mut logged) = (Vec::new(), JoinSet::new(), None);
    loop {
        let reason = match shared.readiness() {
            Ok(()) | Err(Unready::Impaired(Error::Down(_))) => break,
            Err(Unready::Impaired(_)) => Unready::Starting("starting".into()),
            Err(reason) => reason,
        };
        for (stream, _) in
            early.extract_if(.., |(_, since): &mut (_, Instant)| since.elapsed() >= EARLY_PATIENCE)
        {
            refusals.spawn(turn_away(stream, reason.clone()));
        }
        let is_early = shared.started.elapsed() < QUIET_START;
        if !is_early && logged.as_ref() != Some(&reason) {
            tracing::info!("node {} is {}", shared.config.cluster.node, logged.insert(reason));
        }
        tokio::select! {
            stream = accept(listener) => early.push((stream, Instant::now())),
            Some(_) = refusals.join_next() => {}
            () = tokio::time::sleep(if is_early { START_POLL } else { 4 * START_POLL }) => {}
        }
    }
    early.into_iter().map(|(stream, _)| stream).collect()
}

async fn turn_away(mut stream: TcpStream, reason: Unready) {
    let mut output = Vec::new();
    match reason {
        Unready::Loading => Reply::new(&mut output).error(Refusal::from(Error::Loading)),
        reason => Reply::new(&mut output).error(format_args!("CLUSTERDOWN this node is {reason}")),
    }
    if stream.write_all(&output).await.is_ok() {
        connection::linger(stream).await;
    }
}

fn raise_file_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // If this fails and the limit matters, accepting says so.
    let _ = setrlimit(Resource::Nofile, limit);
}

impl Signals {
    pub fn new() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn received(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}
