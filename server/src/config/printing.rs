//! The effective settings, as `--check` prints them.

use std::fmt;

use loco_core::FabricKind;

use super::settings::Config;
use super::size::Size;
use super::tls::Tls;

/// The settings as TOML, without the secret.
impl fmt::Display for Config {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quoted = |text: &str| toml::Value::from(text).to_string();
        let optional = |key: &str, value: Option<String>| {
            value.map_or_else(String::new, |value| format!("{key} = {value}\n"))
        };
        let Self { cluster, store, .. } = self;
        writeln!(out, "[node]\nid = {}\nresp = {}", cluster.node, quoted(&self.resp))?;
        write!(out, "{}", optional("metrics", self.metrics.as_deref().map(quoted)))?;
        writeln!(out, "threads = {}\nmemory = \"{}\"", store.workers, Size(store.arena_bytes))?;
        write!(
            out,
            "{}",
            optional(
                "data_dir",
                self.data_dir.as_ref().map(|path| quoted(&path.to_string_lossy()))
            )
        )?;
        writeln!(out, "protected_mode = {}", self.protected_mode)?;
        writeln!(out, "eviction = \"{}\"", self.eviction())?;
        writeln!(out, "keyspace_events = \"{}\"", self.keyspace_events)?;
        writeln!(out, "forwarding = \"{}\"", self.forwarding())?;
        if self.password.is_some() {
            writeln!(out, "# The password is not shown.")?;
        }
        if let Some(Tls { certificate, key, .. }) = &self.tls {
            let [certificate, key] = [certificate, key].map(|path| quoted(&path.to_string_lossy()));
            writeln!(out, "\n[tls]\ncertificate = {certificate}\nkey = {key}")?;
        }
        if !cluster.peers.is_empty() {
            writeln!(
                out,
                "\n[cluster]\nname = {}\nfabric = \"{}\"",
                quoted(&self.cluster_name),
                cluster.fabric
            )?;
            writeln!(out, "copies = {}\nlease_ms = {}", self.copies, self.lease.as_millis())?;
            writeln!(out, "# The secret is not shown.\npeers = [")?;
            cluster.peers.iter().try_for_each(|peer| {
                writeln!(out, "  {{ id = {}, addr = {} }},", peer.id, quoted(&peer.address))
            })?;
            writeln!(out, "]")?;
        }
        if cluster.fabric == FabricKind::Verbs {
            let verbs = &cluster.verbs;
            write!(
                out,
                "\n[verbs]\n{}{}{}{}",
                optional("device", verbs.device.as_deref().map(quoted)),
                optional("port", verbs.port.map(|port| port.to_string())),
                optional("gid_index", verbs.gid_index.map(|index| index.to_string())),
                optional("pkey_index", verbs.pkey_index.map(|index| index.to_string()))
            )?;
            writeln!(out, "traffic_class = {}", verbs.traffic_class)?;
            writeln!(out, "service_level = {}", verbs.service_level)?;
        }
        if self.data_dir.is_some() {
            writeln!(out, "\n[snapshots]\nevery_seconds = {}", self.save_every.as_secs())?;
            writeln!(out, "\n[wal]\nsync = \"{}\"", self.sync.name())?;
        }
        writeln!(out, "\n[limits]\nvalue = \"{}\"", Size(store.max_value_bytes as u64))?;
        write!(out, "timeout_ms = {}\n{}", store.timeout.as_millis(), self.limits)
    }
}
