//! The node's open connections, as other threads see them.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Deref;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use locokv_commands::{Activity, Connection, Labels, Unblocker};
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::net::TcpStream;
use tokio::sync::Notify;

use crate::config::Config;

pub(crate) struct Clients {
    open: Mutex<BTreeMap<u64, Arc<Client>>>,
    pub most: usize,
    pub accepted: AtomicU64,
    pub rejected: AtomicU64,
}

pub(crate) struct Client {
    id: u64,
    address: String,
    local_address: String,
    labels: Mutex<Labels>,
    killed: Notify,
    unblocker: Unblocker,
    status: Mutex<Status>,
    file: RawFd,
    connected: Instant,
}

/// A connection's state after its last batch of commands.
#[derive(Clone, Copy)]
struct Status {
    activity: Activity,
    input_bytes: usize,
    output_bytes: usize,
}

/// Keeps a client among the node's open connections until it is dropped.
pub(crate) struct Registration {
    client: Arc<Client>,
    clients: Arc<Clients>,
}

impl Clients {
    /// Also raises the limit on open files.
    pub fn new(config: &Config) -> Self {
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = limit.maximum;
        let _ = setrlimit(Resource::Nofile, limit);
        let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize);
        // Clients must not take the files that links to peers, a new epoch or a save will need.
        let reserved = 256 + 16 * config.cluster.nodes().len() * (config.store.workers + 4);
        let most = config.limits.connections.min(files.saturating_sub(reserved).max(files / 4));
        Self {
            open: Mutex::default(),
            most,
            accepted: AtomicU64::new(0),
            rejected: AtomicU64::new(0),
        }
    }

    pub fn count(&self) -> usize {
        self.open.lock().len()
    }

    pub fn all(&self) -> Vec<Arc<Client>> {
        self.open.lock().values().cloned().collect()
    }

    /// `None` if there are too many.
    pub fn admit(self: &Arc<Self>, stream: &TcpStream) -> Option<Registration> {
        let (mut open, now) = (self.open.lock(), Instant::now());
        if open.len() >= self.most {
            self.rejected.fetch_add(1, Relaxed);
            return None;
        }
        let [address, local_address] = [stream.peer_addr(), stream.local_addr()]
            .map(|address| address.map(|address| address.to_string()).unwrap_or_default());
        let activity = Activity::new(now);
        let client = Arc::new(Client {
            id: self.accepted.fetch_add(1, Relaxed) + 1,
            address,
            local_address,
            labels: Mutex::default(),
            killed: Notify::new(),
            unblocker: Unblocker::default(),
            status: Mutex::new(Status { activity, input_bytes: 0, output_bytes: 0 }),
            file: stream.as_raw_fd(),
            connected: now,
        });
        open.insert(client.id, client.clone());
        Some(Registration { client, clients: self.clone() })
    }
}

impl Deref for Registration {
    type Target = Arc<Client>;

    fn deref(&self) -> &Arc<Client> {
        &self.client
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.clients.open.lock().remove(&self.client.id);
    }
}

impl Client {
    /// Brings its line of CLIENT LIST up to date.
    pub fn publish(&self, activity: Activity, input_bytes: usize, output_bytes: usize) {
        *self.status.lock() = Status { activity, input_bytes, output_bytes };
    }

    /// Waits until CLIENT KILL names it.
    pub fn killed(&self) -> impl Future<Output = ()> {
        self.killed.notified()
    }
}

impl Connection for Client {
    fn id(&self) -> u64 {
        self.id
    }

    fn address(&self) -> &str {
        &self.address
    }

    fn local_address(&self) -> &str {
        &self.local_address
    }

    fn labels(&self) -> &Mutex<Labels> {
        &self.labels
    }

    fn unblocker(&self) -> &Unblocker {
        &self.unblocker
    }

    fn activity(&self) -> Activity {
        self.status.lock().activity
    }

    fn set_activity(&self, activity: Activity) {
        self.status.lock().activity = activity;
    }

    fn kill(&self) {
        self.killed.notify_one();
    }
}

/// A line of CLIENT LIST.
impl fmt::Display for Client {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, address, local_address, file, .. } = self;
        let Status { activity, input_bytes, output_bytes } = *self.status.lock();
        let Activity { at, command, database, protocol, queued, subscriptions, .. } = activity;
        let Labels { name, library, library_version } = &*self.labels.lock();
        let (age, idle) = (self.connected.elapsed().as_secs(), at.elapsed().as_secs());
        let (multi, [sub, psub, ssub]) = (queued.map_or(-1, |queued| queued as i64), subscriptions);
        let flags = [
            ('O', activity.is_monitor),
            ('P', activity.is_subscribed()),
            ('x', queued.is_some()),
            ('b', self.unblocker.is_blocked()),
            ('e', activity.is_protected),
        ];
        let flags: String =
            flags.iter().filter(|(_, holds)| *holds).map(|(flag, _)| flag).collect();
        let flags = if flags.is_empty() { "N" } else { &flags };
        let (command, total) = (command.unwrap_or("NULL"), input_bytes + output_bytes);
        write!(
            out,
            "id={id} addr={address} laddr={local_address} fd={file} name={name} age={age} idle={idle} flags={flags} "
        )?;
        write!(
            out,
            "db={} sub={sub} psub={psub} ssub={ssub} multi={multi} qbuf={input_bytes} qbuf-free=0 argv-mem=0 ",
            database.index()
        )?;
        write!(out, "obl=0 oll=0 omem={output_bytes} tot-mem={total} cmd={command} user=default ")?;
        write!(out, "resp={} lib-name={library} lib-ver={library_version}", protocol as u8)
    }
}
