//! All of a node's settings, and the checks that involve several of them.

use std::net::ToSocketAddrs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use loco_core::{FabricKind, NodeId, Peer, Secret};
use locokv_commands::{Events, Setting, Settings, Sizes};
use locokv_store::{Eviction, EvictionPolicy, Forwarding, MAX_WORKERS, Options, SyncPolicy};

use super::diagnostic::Diagnostic;
use super::file::{Cluster, File};
use super::limits::Limits;
use super::memory::{MemoryLimits, NodeLayout};
use super::secrets::{self, Password};
use super::tls::Tls;
use super::{environment, parse};
use crate::fatal::Fatal;

const DEFAULT_LEASE_MS: u32 = 800;
const LEASE_MS: RangeInclusive<u128> = 200..=60_000;
const DEFAULT_SAVE_SECONDS: u32 = 300;
const FORWARDING: [(&str, Forwarding); 3] = [
    ("always", Forwarding::Always),
    ("contended", Forwarding::Contended),
    ("never", Forwarding::Never),
];

#[derive(Clone)]
pub(crate) struct Config {
    pub resp: String,
    pub metrics: Option<String>,
    pub data_dir: Option<PathBuf>,
    pub protected_mode: bool,
    pub password: Option<Password>,
    pub tls: Option<Tls>,
    pub keyspace_events: Events,
    pub limits: Limits,
    pub cluster_name: String,
    pub cluster: loco_core::Config,
    pub copies: usize,
    pub lease: Duration,
    /// Zero for no scheduled saves.
    pub save_every: Duration,
    pub sync: SyncPolicy,
    pub store: Options,
    pub diagnostics: Vec<Diagnostic>,
}

impl Config {
    /// The file, with what the environment says on top.
    pub fn load(path: &Path) -> Result<Self, Fatal> {
        let text = locokv_text::read_file(path)
            .map_err(|cause| format!("cannot read {}: {cause}", path.display()))?;
        let variables = environment::settings(std::env::vars_os())?;
        // A file that a failed copy has left empty must not turn a member into a node on its own.
        if variables.is_empty() && parse::is_empty(&text) {
            let advice = "For one node on its own with every default, write `[node]` in it";
            return Err(format!("{} has no settings. {advice}", path.display()).into());
        }
        let file = parse::parse(&text, &variables)
            .map_err(|problem| format!("{}: {problem}", path.display()))?;
        // What is wrong now may come from any of them.
        let names: String =
            variables.iter().map(|variable| format!(" and {}", variable.name)).collect();
        Self::of(file).map_err(|problem| format!("{}{names}: {problem}", path.display()).into())
    }

    pub fn membership(&self) -> locokv_cluster::Config {
        locokv_cluster::Config {
            cluster_name: self.cluster_name.clone(),
            cluster: self.cluster.clone(),
            data_dir: self.data_dir.clone(),
            copies: self.copies,
            lease: self.lease,
            save_every: self.save_every,
            sync: self.sync,
            store: self.store.clone(),
        }
    }

    pub fn commands(&self) -> Settings {
        let Self { limits, store, .. } = self;
        Settings {
            workers: store.workers,
            has_password: self.password.is_some(),
            timeout: store.timeout,
            key_bytes: limits.key_bytes,
            value_bytes: store.max_value_bytes,
            transaction_bytes: limits.transaction_bytes,
            output_bytes: limits.output_bytes,
            client_bytes: limits.client_bytes,
            script_bytes: limits.script_bytes,
            sizes: if store.has_tiny_pages() { &Sizes::TINY } else { &Sizes::FULL },
        }
    }

    /// What a setting is until CONFIG SET changes it.
    pub fn initial(&self, setting: Setting) -> i64 {
        const SLOW_LOG_LEN: i64 = 128;
        let limits = &self.limits;
        match setting {
            Setting::KeyspaceEvents => self.keyspace_events.bits(),
            Setting::EvictionPolicy => self.store.eviction.get() as i64,
            Setting::SlowUs => limits.slow.as_micros() as i64,
            Setting::SlowLogLen => SLOW_LOG_LEN,
            Setting::IdleSeconds => limits.idle.as_secs() as i64,
            Setting::KeepaliveSeconds => limits.keepalive.as_secs() as i64,
            Setting::ScriptMs => limits.script_time.as_millis() as i64,
            Setting::SubscriberBytes => limits.subscriber_bytes as i64,
        }
    }

    /// The name of a variable of the environment that stands for a setting, if there is one.
    pub fn any_in_environment() -> Result<Option<String>, Fatal> {
        Ok(environment::settings(std::env::vars_os())?.pop().map(|variable| variable.name))
    }

    pub fn parse(text: &str) -> Result<Self, Fatal> {
        Self::of(parse::parse(text, &[])?)
    }

    fn of(File { node, cluster, verbs, snapshots, wal, tls, limits }: File) -> Result<Self, Fatal> {
        let copies = cluster.as_ref().map_or(1, |cluster| {
            cluster.copies.map_or(default_copies(cluster.peers.len()), usize::from)
        });
        let lease_ms =
            cluster.as_ref().and_then(|cluster| cluster.lease_ms).unwrap_or(DEFAULT_LEASE_MS);
        let save_seconds = match (&node.data_dir, snapshots) {
            (Some(_), snapshots) => {
                snapshots.map_or(DEFAULT_SAVE_SECONDS, |given| given.every_seconds)
            }
            (None, Some(_)) => {
                return Err("[snapshots] has no effect without `data_dir` under [node]".into());
            }
            (None, None) => 0,
        };
        let sync = sync_policy(wal.and_then(|wal| wal.sync).as_deref(), node.data_dir.is_some())?;
        let cluster_name = cluster
            .as_ref()
            .and_then(|cluster| cluster.name.clone())
            .unwrap_or_else(|| "locokv".into());
        let mut diagnostics = Vec::new();
        let mut cluster = match cluster {
            Some(cluster) => {
                let id = node.id.ok_or("a node of a cluster needs its `id` under [node]")?;
                join(id, cluster, &mut diagnostics)?
            }
            None => loco_core::Config::alone(NodeId(node.id.unwrap_or(1))),
        };
        cluster.settings.insert("cluster.name".into(), cluster_name.clone());
        cluster.settings.insert("cluster.copies".into(), copies.to_string());
        cluster.settings.insert("cluster.lease_ms".into(), lease_ms.to_string());
        if let Some(verbs) = verbs {
            if cluster.fabric != FabricKind::Verbs {
                return Err(
                    "[verbs] has no effect on this fabric. Remove it, or set `fabric = \"verbs\"`"
                        .into(),
                );
            }
            (cluster.verbs.device, cluster.verbs.port, cluster.verbs.gid_index) =
                (verbs.device, verbs.port, verbs.gid_index);
            cluster.verbs.traffic_class = verbs.traffic_class.unwrap_or_default();
            cluster.verbs.service_level = verbs.service_level.unwrap_or_default();
            cluster.verbs.pkey_index = verbs.pkey_index;
        }
        let workers = node.threads.unwrap_or_else(|| cores().min(MAX_WORKERS));
        let memory_limits = MemoryLimits::find(NodeLayout::of(&cluster, workers), 1);
        let mut store =
            Options::new(node.memory.map_or(memory_limits.arena_bytes(), |size| size.0));
        store.workers = workers;
        store.max_value_bytes = limits.value.map_or(store.max_value_bytes, |size| size.0 as usize);
        store.timeout =
            limits.timeout_ms.map_or(store.timeout, |ms| Duration::from_millis(ms.into()));
        store.eviction = Eviction::new(eviction_policy(node.eviction.as_deref())?);
        let keyspace_events = node.keyspace_events.as_deref().unwrap_or_default().trim();
        let keyspace_events = keyspace_events.parse().map_err(|_| {
            format!(
                "`keyspace_events` has letters from \"Ag$lshzxeKEtmdn\", not {keyspace_events:?}"
            )
        })?;
        store.forwarding = forwarding(node.forwarding, &cluster)?;
        let password = secrets::password(node.password, node.password_file, &mut diagnostics)?;
        #[cfg(feature = "faults")]
        if let Ok(fault) = std::env::var("LOCOKV_FAULT") {
            store.fault = Some(toml::Value::String(fault).try_into()?);
        }
        let config = Self {
            resp: node.resp.map_or_else(|| "127.0.0.1:6379".into(), |endpoint| endpoint.0),
            metrics: node.metrics.map(|endpoint| endpoint.0),
            data_dir: node.data_dir,
            protected_mode: node.protected_mode.unwrap_or(true),
            password,
            tls: tls.map(|files| Tls::load(files, &mut diagnostics)).transpose()?,
            keyspace_events,
            limits: Limits::new(&limits, memory_limits.client_bytes(store.arena_bytes))?,
            cluster_name,
            cluster,
            copies,
            lease: Duration::from_millis(lease_ms.into()),
            save_every: Duration::from_secs(save_seconds.into()),
            sync,
            store,
            diagnostics,
        };
        config.check()?;
        Ok(config)
    }

    pub fn eviction(&self) -> &'static str {
        self.store.eviction.get().name()
    }

    pub fn forwarding(&self) -> &'static str {
        let named = FORWARDING.iter().find(|&&(_, forwarding)| forwarding == self.store.forwarding);
        named.expect("each has a name").0
    }

    fn check(&self) -> Result<(), Fatal> {
        self.store.check()?;
        self.cluster.check()?;
        if !(1..=self.cluster.nodes().len().min(2)).contains(&self.copies) {
            return Err(format!(
                "`copies` is 1, or 2 if there are several nodes, not {}",
                self.copies
            )
            .into());
        }
        if let Some(path) = self
            .data_dir
            .as_ref()
            .filter(|path| path.as_os_str().is_empty() || (path.exists() && !path.is_dir()))
        {
            return Err(format!("`data_dir` {path:?} is not a directory").into());
        }
        if !LEASE_MS.contains(&self.lease.as_millis()) {
            return Err(format!("`lease_ms` is {} to {}", LEASE_MS.start(), LEASE_MS.end()).into());
        }
        let own = self
            .cluster
            .peers
            .iter()
            .find(|peer| peer.id == self.cluster.node)
            .map(|peer| &peer.address);
        let listeners: Vec<_> =
            [Some(&self.resp), self.metrics.as_ref(), own].into_iter().flatten().collect();
        if let Some(twice) = listeners
            .iter()
            .find(|&address| listeners.iter().filter(|&other| other == address).count() > 1)
        {
            return Err(format!(
                "{twice:?} is given for two of `resp`, `metrics` and this node's peer address"
            )
            .into());
        }
        let mut addresses = self
            .resp
            .to_socket_addrs()
            .map_err(|cause| format!("cannot resolve {:?}: {cause}", self.resp))?;
        if self.protected_mode
            && self.password.is_none()
            && addresses.any(|address| !address.ip().to_canonical().is_loopback())
        {
            return Err(format!(
                "anyone who reaches {:?} could read and write every key. Listen on loopback, or set a `password` or `protected_mode = false` under [node]",
                self.resp
            )
            .into());
        }
        Ok(())
    }
}

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Two nodes are no majority without each other, so a second copy would not keep them serving.
pub(crate) fn default_copies(nodes: usize) -> usize {
    if nodes >= 3 { 2 } else { 1 }
}

fn sync_policy(given: Option<&str>, has_data_dir: bool) -> Result<SyncPolicy, String> {
    let Some(name) = given else {
        return Ok(if has_data_dir { SyncPolicy::EverySecond } else { SyncPolicy::Off });
    };
    match SyncPolicy::ALL.into_iter().find(|policy| policy.name().eq_ignore_ascii_case(name.trim()))
    {
        Some(policy) if policy.is_on() && !has_data_dir => {
            Err(format!("`sync = {:?}` under [wal] needs a `data_dir` under [node]", policy.name()))
        }
        Some(policy) => Ok(policy),
        None => Err(format!("`sync` is \"off\", \"everysec\" or \"always\", not {name:?}")),
    }
}

fn eviction_policy(given: Option<&str>) -> Result<EvictionPolicy, String> {
    let Some(name) = given else { return Ok(EvictionPolicy::NoEviction) };
    EvictionPolicy::named(name.trim()).ok_or_else(|| {
        let names = EvictionPolicy::ALL.map(|policy| format!("{:?}", policy.name()));
        format!("`eviction` is {} or {}, not {name:?}", names[..3].join(", "), names[3])
    })
}

/// On `tcp` each round trip costs CPU on both nodes, so by default even a cold key's write is forwarded.
fn forwarding(name: Option<String>, cluster: &loco_core::Config) -> Result<Forwarding, Fatal> {
    let Some(name) = name.map(|name| name.trim().to_lowercase()) else {
        let is_over_tcp = cluster.fabric == FabricKind::Tcp && cluster.nodes().len() > 1;
        return Ok(if is_over_tcp { Forwarding::Always } else { Forwarding::Contended });
    };
    let named = FORWARDING.iter().find(|&&(known, _)| known == name);
    named.map(|&(_, forwarding)| forwarding).ok_or_else(|| {
        format!("`forwarding` is \"always\", \"contended\" or \"never\", not {name:?}").into()
    })
}

fn join(
    id: u8,
    cluster: Cluster,
    diagnostics: &mut Vec<Diagnostic>,
) -> Result<loco_core::Config, Fatal> {
    if cluster.peers.is_empty() {
        return Err("`peers` is empty. List every node, this one too, or remove [cluster]".into());
    }
    let secret = secrets::cluster_secret(cluster.secret, cluster.secret_file, diagnostics)?;
    let peers = cluster
        .peers
        .into_iter()
        .map(|peer| Peer { id: NodeId(peer.id), address: peer.addr.0 })
        .collect();
    let mut config = loco_core::Config::new(NodeId(id), peers, Secret::new(secret));
    config.fabric = cluster.fabric;
    Ok(config)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLUSTER: &str =
        "[node]\nid = 1\n[cluster]\npeers = [{ id = 1, addr = \"localhost:7101\" }]\n";

    fn problem(text: &str) -> String {
        Config::parse(text).err().expect("the text is refused").to_string()
    }

    #[test]
    fn the_defaults_are_one_node_on_loopback() {
        let config = Config::parse("").unwrap();
        assert_eq!(
            (config.resp.as_str(), config.cluster.nodes()),
            ("127.0.0.1:6379", vec![NodeId(1)])
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        assert!(problem("[node]\n\nmemroy = 1").starts_with("line 3: unknown field `memroy`"));
        assert!(
            problem("[node]\nresp = \"6379\"").starts_with("line 2: \"6379\" is not an address")
        );
        assert!(problem("[node]\nmemory = \"lots\"").starts_with("line 2: \"lots\" is not a size"));
        assert!(
            problem(&format!("{CLUSTER}fabric = \"pigeon\""))
                .starts_with("line 5: there is no fabric")
        );
    }

    #[test]
    fn a_near_miss_gets_a_suggestion() {
        for (text, meant) in [
            ("[node]\nmemroy = 1", "`memory`"),
            ("[node]\nData-Dir = 1", "`data_dir`"),
            ("[limits]\ntimeout = 1", "`timeout_ms`"),
            ("[Nodes]", "`node`"),
            ("memory = 1", "`memory` under [node]"),
            ("[node]\ncopies = 1", "`copies` under [cluster]"),
            ("[node]\nrequirepass = 1", "`password`"),
        ] {
            assert!(
                problem(text).ends_with(&format!(". Did you mean {meant}?")),
                "{}",
                problem(text)
            );
        }
        assert!(problem("[node]\ncolour = 1").contains("expected one of `id`"));
    }

    #[test]
    fn the_environment_overrides_the_file_and_answers_for_its_own_mistakes() {
        let with = |variables: &[(&str, &str)]| {
            let variables = variables
                .iter()
                .map(|(name, value)| (format!("LOCOKV_{name}").into(), value.into()));
            let text = "[node]\nid = 1\nthreads = 3\n[cluster]\nsecret_file = '/absent'";
            Config::of(parse::parse(text, &environment::settings(variables)?)?)
                .map_err(|problem| problem.to_string())
        };
        let given = [
            ("NODE_ID", "2"),
            ("NODE_PASSWORD", "007"),
            ("NODE_MEMORY", "1 GiB"),
            ("CLUSTER_SECRET", "'\"\n"),
            ("CLUSTER_FABRIC", "TCP"),
            ("CLUSTER_PEERS", "1=a:1, 2=[::1]:2"),
            ("CLUSTER_SERVICE_HOST", "from Kubernetes"),
            ("LIMITS_TIMEOUT_MS", "7"),
        ];
        let Config { cluster, store, password, .. } = with(&given).unwrap();
        assert_eq!(
            (cluster.node, cluster.fabric, &*cluster.peers[1].address),
            (NodeId(2), FabricKind::Tcp, "[::1]:2")
        );
        assert_eq!((store.workers, store.arena_bytes, store.timeout.as_millis()), (3, 1 << 30, 7));
        assert!(password.unwrap().is(b"007"));
        for (variable, expected) in [
            (("NODE_THREADS", "many"), "LOCOKV_NODE_THREADS: invalid type"),
            (("NODE_MEMROY", "1"), "Did you mean LOCOKV_NODE_MEMORY?"),
            (("MEMORY", "1"), "did you mean LOCOKV_NODE_MEMORY?"),
            (("NODES_ID", "1"), "did you mean LOCOKV_NODE_ID?"),
            (("NODE_DATA_DIR", ""), "not a directory"),
            (("CLUSTER_PEERS", "a:1"), "LOCOKV_CLUSTER_PEERS: write the peers as"),
        ] {
            let problem = with(&[&given[..], &[variable]].concat()).err().unwrap();
            assert!(problem.contains(expected), "{problem}");
        }
    }

    #[test]
    fn settings_that_cannot_work_are_refused() {
        assert!(problem("[node]\nmemory = 256").contains("1 MiB"));
        assert!(problem("[node]\nthreads = 0").contains("1 to 64"));
        assert!(problem("[node]\nresp = \"0.0.0.0:6379\"").contains("protected_mode"));
        assert!(problem("[node]\nmetrics = \"127.0.0.1:6379\"").contains("two of"));
        assert!(problem("[verbs]\nport = 1").contains("no effect"));
        assert!(problem(CLUSTER).contains("`secret`"));
        assert!(problem(&format!("{CLUSTER}secret = \"s\"\ncopies = 2")).contains("several nodes"));
        assert!(problem(&format!("{CLUSTER}secret = \"s\"\nlease_ms = 5")).contains("200 to"));
        assert!(
            problem("[limits]\nkey = '65KiB'")
                .contains("`key` under [limits] is 1B to 64KiB, not 65KiB")
        );
        assert!(problem("[limits]\nconnections = 0").contains("is 1 to"));
        assert!(problem("[node]\neviction = 'allkeys-lfu'").contains("allkeys-lru"));
        assert!(problem("[node]\npassword = ''").contains("the password is empty"));
        assert!(
            problem("[tls]\ncertificate = '/dev/null'\nkey = '/dev/null'")
                .contains("no certificate")
        );
        assert!(problem("[node]\ndata_dir = '/dev/null'").contains("not a directory"));
        assert!(problem("[snapshots]\nevery_seconds = 5").contains("without `data_dir`"));
    }

    #[test]
    fn the_secret_is_never_repeated() {
        for line in ["secret = 918273645", "secret = \"918273645", "secret = 918273645x"] {
            assert!(!problem(&format!("{CLUSTER}{line}")).contains("918273645"));
        }
        assert!(
            !Config::parse(&format!("{CLUSTER}secret = \"918273645\""))
                .unwrap()
                .to_string()
                .contains("918273645")
        );
    }

    #[test]
    fn a_password_allows_any_address_and_is_never_repeated() {
        let config =
            Config::parse("[node]\nresp = '0.0.0.0:6379'\npassword = '918273645'").unwrap();
        assert!(!config.to_string().contains("918273645"));
        assert!(!problem("[node]\npassword = 918273645").contains("918273645"));
        let password = config.password.unwrap();
        assert!(password.is(b"918273645") && !password.is(b"91827364") && !password.is(b""));
    }

    #[test]
    fn the_printed_settings_read_back_the_same() {
        let printed =
            Config::parse("[node]\nresp = \"[::1]:7\"\nmemory = \"3mb\"\ndata_dir = 'a \"b\"'")
                .unwrap()
                .to_string();
        assert_eq!(Config::parse(&printed).unwrap().to_string(), printed);
    }

    #[test]
    fn a_file_reads_the_same_however_an_editor_saved_it() {
        let text = "\u{feff}[node]\r\nid = 7 # é\r\n";
        let utf16 =
            |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [text.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(Config::load(file.path()).unwrap().cluster.node, NodeId(7));
        }
    }
}
