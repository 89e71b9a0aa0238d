//! Server processes on a loopback address that no other test uses.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::{NamedTempFile, TempDir};

use crate::client::{Client, ok};

pub const SERVER: &str = env!("CARGO_BIN_EXE_locokv-server");

/// The `forwarding` of nodes 1 to 3.
pub type Forwarding = [&'static str; 3];
pub const ONE_SIDED: Forwarding = ["never"; 3];
pub const FORWARDED: Forwarding = ["always"; 3];
pub const MIXED: Forwarding = ["always", "contended", "never"];

pub fn fabric() -> String {
    std::env::var("LOCO_TEST_FABRIC").unwrap_or_else(|_| "shm".into())
}

/// Whether each node has a network namespace of its own, made by `scripts/in-namespaces`.
fn in_namespaces() -> bool {
    std::env::var_os("LOCO_TEST_NAMESPACES").is_some()
}

/// `full`, or a twentieth of it where each instruction is emulated.
pub fn scaled(full: usize) -> usize {
    if fabric() == "verbs" { full.div_ceil(20) } else { full }
}

/// `LOCO_SEED` replays a run's choices.
pub fn seeded() -> SmallRng {
    let seed =
        std::env::var("LOCO_SEED").map_or_else(|_| rand::random(), |seed| seed.parse().unwrap());
    println!("LOCO_SEED={seed}");
    SmallRng::seed_from_u64(seed)
}

/// How many keys the benchmark of failover has, if that is what runs.
pub fn benchmark_keys() -> Option<usize> {
    std::env::var("LOCO_TEST_KEYS").ok().map(|keys| keys.parse().unwrap())
}

pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    // An emulated CPU copies a few keys a millisecond.
    let copying = Duration::from_millis(benchmark_keys().unwrap_or(0) as u64);
    let deadline = Instant::now() + Duration::from_secs(120) + copying;
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(20));
    }
}

fn fresh_host() -> String {
    static HOSTS: AtomicU8 = AtomicU8::new(1);
    let [low, high, ..] = std::process::id().to_le_bytes();
    format!("127.{}.{low}.{}", 128 + high % 64, HOSTS.fetch_add(1, Ordering::Relaxed))
}

/// One of the workspace's programs.
pub fn program(name: &str) -> PathBuf {
    Path::new(SERVER).with_file_name(name)
}

fn run(command: &mut Command, input: &[u8]) -> Output {
    let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child =
        child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}. Use scripts/test"));
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap()
}

/// Runs a program, which must succeed and print no error, and gives its output.
pub fn output_of(command: &mut Command, input: &[u8]) -> Vec<u8> {
    let Output { status, stdout, stderr } = run(command, input);
    assert!(
        status.success() && stderr.is_empty(),
        "{command:?}: {}",
        String::from_utf8_lossy(&stderr)
    );
    stdout
}

/// A program's exit status, output and error output.
pub fn outcome_of(command: &mut Command, input: &[u8]) -> (i32, String, String) {
    let Output { status, stdout, stderr } = run(command, input);
    (status.code().unwrap(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

/// A new certificate for `host` that vouches for itself, and its key.
pub fn certify(directory: &Path, host: &str) -> (PathBuf, PathBuf) {
    let request = format!(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN={host} -out certificate.pem \
         -keyout key.pem -addext subjectAltName=IP:{host} -addext basicConstraints=CA:FALSE"
    );
    assert_eq!(
        outcome_of(Command::new("openssl").args(request.split(' ')).current_dir(directory), b"").0,
        0
    );
    (directory.join("certificate.pem"), directory.join("key.pem"))
}

pub fn aimed(program: impl AsRef<Path>, cluster: &Cluster, node: usize) -> Command {
    let mut command = Command::new(program.as_ref());
    command.args(["-h", &cluster.host, "-p", &format!("1630{node}")]);
    command
}

/// A child process, which is killed when this is dropped.
pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || File::options().append(true).open(&log).unwrap();
        let child = command.stdin(Stdio::null()).stdout(output()).stderr(output()).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")), log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Stops the process, and waits until all its threads have stopped.
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        eventually("it stops", || {
            self.of_threads("stat").all(|stat| stat.contains(") T ")).then_some(())
        });
    }

    /// One file of /proc for each of its threads.
    pub fn of_threads(&self, file: &str) -> impl Iterator<Item = String> {
        fs::read_dir(format!("/proc/{}/task", self.id()))
            .unwrap()
            .filter_map(move |task| fs::read_to_string(task.ok()?.path().join(file)).ok())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.log().contains(text).then_some(()));
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn exit(&mut self) -> ExitStatus {
        eventually("the process exits", || self.child.try_wait().unwrap())
    }

    /// Waits for the process to fail, and gives its one message.
    pub fn failure(mut self) -> String {
        assert_eq!(self.exit().code(), Some(1));
        let log = self.log();
        let messages: Vec<_> = log.lines().filter(|line| !line.contains(" INFO ")).collect();
        assert!(messages.len() == 1 && messages[0].starts_with("locokv-server: "));
        messages[0].into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            println!("--- output of process {}\n{}", self.id(), self.log());
        }
    }
}

/// A file system of its own over a directory, for as long as this lives. It needs a mount namespace.
pub struct SmallDisk(PathBuf);

impl SmallDisk {
    pub fn mount(directory: PathBuf, bytes: u64) -> Self {
        fs::create_dir(&directory).unwrap();
        let options = ["-t", "tmpfs", "-o", &format!("size={bytes}"), "none"];
        output_of(Command::new("mount").args(options).arg(&directory), b"");
        Self(directory)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

/// Three nodes unless it says otherwise, numbered from one. The second has two workers.
pub struct Cluster {
    pub nodes: Vec<Process>,
    pub size: usize,
    pub host: String,
    pub memory: &'static str,
    pub fault: Option<&'static str>,
    pub copies: u64,
    pub has_data_dirs: bool,
    lease: Option<Duration>,
    forwarding: Option<Forwarding>,
    sync: Option<&'static str>,
    /// More keys for `[node]`, and then more tables.
    settings: String,
    directory: TempDir,
}

impl Cluster {
    pub fn start() -> Self {
        Self::plan().launch()
    }

    pub fn plan() -> Self {
        let directory = TempDir::new().unwrap();
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
        Self {
            nodes: Vec::new(),
            size: 3,
            host: fresh_host(),
            memory: "32MiB",
            fault: None,
            copies: 2,
            has_data_dirs: false,
            lease: None,
            forwarding: None,
            sync: None,
            settings: String::new(),
            directory,
        }
    }

    /// For a test that takes any timeout for a failure. An emulated CPU on a busy host needs half a second
    /// for one long write, so a fair wait behind five others would outlast the default.
    pub fn with_long_timeout() -> Self {
        Self::plan().with_settings(if fabric() == "verbs" {
            "[limits]\ntimeout_ms = 30000"
        } else {
            ""
        })
    }

    pub fn with_memory(self, memory: &'static str) -> Self {
        Self { memory, ..self }
    }

    pub fn with_size(self, size: usize) -> Self {
        Self { size, ..self }
    }

    pub fn all(&self) -> Vec<usize> {
        (1..=self.size).collect()
    }

    pub fn with_fault(self, fault: &'static str) -> Self {
        Self { fault: Some(fault), ..self }
    }

    pub fn with_copies(self, copies: u64) -> Self {
        Self { copies, ..self }
    }

    pub fn with_lease(self, lease: Duration) -> Self {
        Self { lease: Some(lease), ..self }
    }

    pub fn with_forwarding(self, forwarding: Forwarding) -> Self {
        Self { forwarding: Some(forwarding), ..self }
    }

    pub fn with_settings(self, settings: &str) -> Self {
        Self { settings: settings.into(), ..self }
    }

    /// Adds `allkeys-lru` to the settings so far.
    pub fn evicting(self) -> Self {
        Self { settings: format!("eviction = 'allkeys-lru'\n{}", self.settings), ..self }
    }

    /// A redis-server beside the cluster, and its address.
    pub fn start_redis(&self, options: &[&str]) -> (Process, String) {
        let arguments =
            ["--bind", &self.host, "--port", "16399", "--save", "", "--protected-mode", "no"];
        let redis = Process::spawn(Command::new("redis-server").args(arguments).args(options));
        redis.await_log("Ready to accept connections");
        (redis, format!("{}:16399", self.host))
    }

    pub fn with_data_dirs(self) -> Self {
        Self { has_data_dirs: true, ..self }
    }

    /// Gives each node a directory, and its log this policy.
    pub fn with_sync(self, sync: &'static str) -> Self {
        Self { sync: Some(sync), ..self.with_data_dirs() }
    }

    pub fn launch(mut self) -> Self {
        self.start_all();
        self
    }

    pub fn spawn_all(&mut self) {
        self.nodes = (1..=self.size).map(|node| self.spawn_as(node)).collect();
    }

    pub fn start_all(&mut self) {
        self.spawn_all();
        self.await_ready();
        self.await_whole();
    }

    pub fn restart(&mut self, node: usize) {
        self.nodes[node - 1] = self.spawn_as(node);
        self.nodes[node - 1].await_log("is serving");
    }

    pub fn kill(&mut self, node: usize) {
        self.nodes[node - 1].signal(Signal::KILL);
        self.nodes[node - 1].exit();
    }

    /// Sends SIGTERM to all of `nodes` at once, and waits until they have stopped cleanly.
    pub fn stop(&mut self, nodes: &[usize]) {
        nodes.iter().for_each(|node| self.nodes[node - 1].signal(Signal::TERM));
        nodes.iter().for_each(|node| assert!(self.nodes[node - 1].exit().success()));
    }

    /// Waits until exactly `members` are members, and each partition has all its copies at rest.
    pub fn await_members(&self, members: &[usize]) {
        let expected = [members.len() as u64, 0, 0, 0, 0];
        let fields = [
            "members",
            "partitions_short",
            "partitions_copying",
            "partitions_loading",
            "partitions_down",
        ];
        for &node in members {
            let mut client = self.client(node);
            eventually("all copies are made", || {
                let is_ready = self.http(node, "/readyz").starts_with("HTTP/1.1 200");
                (is_ready && fields.map(|field| client.info(field)) == expected).then_some(())
            });
        }
    }

    /// Waits until the logs, if there are any, have all writes so far.
    pub fn await_durable(&self) {
        // A write shows as lag only once the node's cutter has seen it, and it is a millisecond old.
        std::thread::sleep(Duration::from_millis(100));
        let is_durable = |node| self.client(node).info("wal_lag_ms") == 0;
        eventually("the log catches up", || self.all().into_iter().all(is_durable).then_some(()));
    }

    pub fn await_whole(&self) {
        self.await_members(&self.all());
    }

    /// Waits until `members` serve every key and no copy is being made, though some may be lacking.
    pub fn await_settled(&self, members: &[usize]) {
        let mut client = self.client(members[0]);
        let mut last = (0, Instant::now());
        eventually("the cluster settles", || {
            let is_ready = |&node: &usize| self.http(node, "/readyz").starts_with("HTTP/1.1 200");
            let epoch = members.iter().all(is_ready).then(|| client.info("epoch"))?;
            let counts = ["members", "partitions_copying"].map(|field| client.info(field));
            if epoch != last.0 || counts != [members.len() as u64, 0] {
                last = (epoch, Instant::now());
            }
            // The leader looks at the sizes again after a lease.
            (last.1.elapsed() > Duration::from_secs(1)).then_some(())
        });
    }

    pub fn assert_none_has_exited(&mut self) {
        self.nodes.iter_mut().for_each(|node| assert!(!node.has_exited(), "a node has exited"));
    }

    pub fn data_dir(&self, node: usize) -> PathBuf {
        self.directory.path().join(format!("node{node}"))
    }

    pub fn await_ready(&self) {
        self.nodes.iter().for_each(|node| node.await_log("is serving"));
    }

    pub fn config(&self, node: usize) -> String {
        let (host, memory, threads) =
            (self.host_of(node), self.memory, if node == 2 { 2 } else { 1 });
        let peers: Vec<_> = (1..=self.size)
            .map(|id| format!("{{ id = {id}, addr = \"{}:1710{id}\" }}", self.host_of(id)))
            .collect();
        let data_dir = if self.has_data_dirs {
            format!("data_dir = {:?}", self.data_dir(node))
        } else {
            String::new()
        };
        let copies = if self.copies == 2 { "" } else { "copies = 1" };
        let wal = self.sync.map(|sync| format!("[wal]\nsync = {sync:?}\n")).unwrap_or_default();
        let lease = self
            .lease
            .map(|lease| format!("lease_ms = {}\n", lease.as_millis()))
            .unwrap_or_default();
        let forwarding = self
            .forwarding
            .map(|each| format!("forwarding = {:?}\n", each[node - 1]))
            .unwrap_or_default();
        format!(
            "[node]\nid = {node}\nresp = \"{}\"\nmetrics = \"{host}:1910{node}\"\nthreads = {threads}\nmemory = \"{memory}\"\n\
             protected_mode = false\n{forwarding}{data_dir}\n{}\n{wal}\
             [cluster]\nname = \"test\"\nfabric = \"{}\"\nsecret = \"a secret for tests\"\n{copies}\n{lease}peers = [{}]\n",
            self.address(node),
            self.settings,
            fabric(),
            peers.join(", ")
        )
    }

    fn host_of(&self, node: usize) -> String {
        if in_namespaces() { format!("192.0.2.{node}") } else { self.host.clone() }
    }

    pub fn write(&self, config: &str) -> PathBuf {
        let path = self.directory.path().join(format!("{:x}.toml", rand::random::<u64>()));
        fs::write(&path, config).unwrap();
        path
    }

    pub fn spawn(&self, config: &str) -> Process {
        self.spawn_with(&mut Command::new(SERVER), config)
    }

    pub fn spawn_as(&self, node: usize) -> Process {
        if !in_namespaces() {
            return self.spawn(&self.config(node));
        }
        self.spawn_with(
            Command::new("ip").args(["netns", "exec", &format!("node{node}"), SERVER]),
            &self.config(node),
        )
    }

    fn spawn_with(&self, server: &mut Command, config: &str) -> Process {
        let fault = self.fault.map(|fault| ("LOCOKV_FAULT", fault));
        Process::spawn(server.arg("--config").arg(self.write(config)).envs(fault))
    }

    pub fn address(&self, node: usize) -> String {
        format!("{}:1630{node}", self.host_of(node))
    }

    pub fn client(&self, node: usize) -> Client {
        eventually("the node listens", || Client::connect(&self.address(node)).ok())
    }

    pub fn clients(&self) -> [Client; 3] {
        [1, 2, 3].map(|node| self.client(node))
    }

    /// The whole response to an HTTP GET on a node's metrics port.
    pub fn http(&self, node: usize, path: &str) -> String {
        let address = format!("{}:1910{node}", self.host_of(node));
        let mut stream = eventually("the node listens", || TcpStream::connect(&address).ok());
        write!(stream, "GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    pub fn leader(&self) -> usize {
        let mut client = self.client(1);
        eventually("a node leads", || client.info_text("leader_id").parse().ok())
    }

    /// Sets a key that lives on `node` to `value`, and gives its name. No other client may be reading.
    pub fn key_on(&self, node: usize, prefix: &str) -> String {
        let mut client = self.client(node);
        let is_local = |key: &String| {
            assert_eq!(client.set(key, b"value"), ok());
            let before = client.info("local_reads");
            client.call(&["GET", key]);
            client.info("local_reads") > before
        };
        (0..).map(|number| format!("{prefix}{node}:{number}")).find(is_local).unwrap()
    }
}
